# Build from the checkout's root: docker build -f deploy/Dockerfile -t aisleway .
FROM python:3.11-slim-bookworm

COPY pyproject.toml requirements.lock README.md /source/
COPY aisleway /source/aisleway
COPY dashboards /source/dashboards
COPY gateways /source/gateways
COPY localizers /source/localizers
COPY streams /source/streams
# The folders are world-writable because Compose runs the image as whichever user owns the site folders.
RUN pip install --no-cache-dir --constraint /source/requirements.lock "/source[kafka]" \
    && rm -r /source \
    && install -d -m 1777 /data /grafana /grafana/plans

# numba compiles the tracker on the machine that runs it, and caches the result in /data.
ENV HOME=/tmp NUMBA_CACHE_DIR=/data/numba PYTHONUNBUFFERED=1
USER 1000:1000
CMD ["aisleway", "--help"]
