# A Dask scheduler, workers and the job service, with mutual TLS between them.
#
#   cluster/make-certificates.sh && mkdir -p data
#   RBFDASK_USER="$(id -u):$(id -g)" docker compose up --build --scale worker=4
#
# docs/deploying.md lists the variables, and says how far this has been tested.

x-node: &node
  image: rbfdask
  build: { context: ., dockerfile: cluster/Dockerfile }
  user: ${RBFDASK_USER:-1000:1000}
  working_dir: /data
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-dask: &dask
  DASK_CONFIG: /etc/rbfdask/dask.yaml
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /certificates/authority.pem

x-settings: &settings ./cluster/dask.yaml:/etc/rbfdask/dask.yaml:ro
x-data: &data ${RBFDASK_ROOT:-./data}:/data
x-health: &health { interval: 10s, timeout: 10s, retries: 3, start_period: 60s }

services:
  scheduler:
    <<: *node
    command:
      - dask
      - scheduler
      - --protocol=tls
      - --host=${SCHEDULER_HOST:-scheduler}
      - --port=${SCHEDULER_PORT:-8786}
      - --dashboard-address=${SCHEDULER_HOST:-scheduler}:${DASHBOARD_PORT:-8787}
    environment:
      <<: *dask
      DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /certificates/identity.pem
    volumes:
      - *settings
      - ${RBFDASK_CERTIFICATES:-./cluster/certificates}/scheduler:/certificates:ro
    healthcheck:
      <<: *health
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://${SCHEDULER_HOST:-scheduler}:${DASHBOARD_PORT:-8787}/health")

  worker:
    <<: *node
    command:
      - dask
      - worker
      - tls://${SCHEDULER_HOST:-scheduler}:${SCHEDULER_PORT:-8786}
      - --nthreads=${WORKER_THREADS:-2}
      - --memory-limit=${WORKER_MEMORY:-4GB}
      - --no-dashboard
      - --dashboard-address=127.0.0.1:${WORKER_HEALTH_PORT:-8789}
    environment:
      <<: *dask
      DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /certificates/identity.pem
    volumes:
      - *settings
      - *data
      - ${RBFDASK_CERTIFICATES:-./cluster/certificates}/worker:/certificates:ro
    depends_on:
      scheduler: { condition: service_healthy }
    healthcheck:
      <<: *health
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:${WORKER_HEALTH_PORT:-8789}/health")

  service:
    <<: *node
    command:
      - rbfdask
      - serve
      - --root=.
      - --host=${SERVICE_HOST:-0.0.0.0}
      - --port=${RBFDASK_PORT:-8750}
      - --scheduler=tls://${SCHEDULER_HOST:-scheduler}:${SCHEDULER_PORT:-8786}
    environment:
      <<: *dask
      DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /certificates/identity.pem
      RBFDASK_TOKEN: ${RBFDASK_TOKEN:-}
    volumes:
      - *settings
      - *data
      - ${RBFDASK_CERTIFICATES:-./cluster/certificates}/client:/certificates:ro
    ports:
      - "${RBFDASK_PUBLISH:-127.0.0.1}:${RBFDASK_PORT:-8750}:${RBFDASK_PORT:-8750}"
    depends_on:
      scheduler: { condition: service_healthy }
    stop_grace_period: 30s
    healthcheck:
      <<: *health
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:${RBFDASK_PORT:-8750}/healthz")
