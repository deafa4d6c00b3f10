# One image for the scheduler, the workers and the service. Build it from the project's root.
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /source/
COPY rbfdask /source/rbfdask
RUN pip install --no-cache-dir "/source[s3]" && rm -r /source

# The installation is read-only, and the user may be any, so caches go to a temporary folder.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
RUN install -d -o 1000 -g 1000 /data
USER 1000:1000
WORKDIR /data
CMD ["rbfdask", "--help"]
