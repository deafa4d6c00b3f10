# One image for the scheduler, the workers and the service. Build it from the project's root.
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /source/
COPY rbfdask /source/rbfdask
RUN pip install --no-cache-dir "/source[s3]" && rm -r /source

# The installation is read-only, and the user may be any, so caches go where all can write.
# The loops are compiled for this machine's processor. Another kind compiles its own beside them.
ENV HOME=/tmp NUMBA_CACHE_DIR=/var/cache/rbfdask
RUN python3 -m rbfdask._cli.compiling all && chmod -R a+rwX "$NUMBA_CACHE_DIR"
RUN install -d -o 1000 -g 1000 /data
USER 1000:1000
WORKDIR /data
CMD ["rbfdask", "--help"]
