# Build from the checkout's root: docker build -f deploy/Dockerfile -t aisleway .
FROM python:3.11-slim-bookworm

COPY pyproject.toml requirements.lock README.md /source/
COPY aisleway /source/aisleway
COPY dashboards /source/dashboards
COPY gateways /source/gateways
COPY localizers /source/localizers
COPY streams /source/streams
# The folders are open to all because Compose runs this as the owner of the sites, whoever that is.
RUN pip install --no-cache-dir --constraint /source/requirements.lock "/source[kafka]" \
    && rm -r /source \
    && install -d -m 1777 /data /grafana /grafana/plans

# The tracker is compiled for the machine that runs it, once.
ENV HOME=/tmp NUMBA_CACHE_DIR=/data/numba PYTHONUNBUFFERED=1
USER 1000:1000
CMD ["aisleway", "--help"]
