# Dask's settings for a cluster that runs rbfdask. Point DASK_CONFIG at this file on every node.
distributed:
  comm:
    # Whoever reaches a Dask port can run code, so each peer must show a certificate.
    require-encryption: true
    default-scheme: tls
  scheduler:
    # Tiles have their places already, and moving one costs more than it saves.
    work-stealing: false
    active-memory-manager:
      start: false
  worker:
    profile:
      enabled: false
    memory:
      # Iterations go round all the tiles, so once any is spilled every one is read back each time.
      target: 0.75
      spill: 0.8
      # A worker that paused with nothing left to spill would wait for ever.
      pause: false
  nanny:
    pre-spawn-environ:
      # The default returns every freed array to the system, and each new one faults its pages in.
      MALLOC_TRIM_THRESHOLD_: 33554432
      MALLOC_MMAP_THRESHOLD_: 8388608
