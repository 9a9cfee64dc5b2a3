# Build from the project's root: docker build --file deploy/Dockerfile --tag packtwin .
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /build/
COPY src /build/src
RUN pip install --no-cache-dir /build \
    && rm -r /build \
    && useradd --uid 10001 --create-home packtwin \
    && install --directory --owner packtwin /data

USER 10001
WORKDIR /data
# The estimator is compiled for the processor that runs it, at the first start, and kept here.
ENV NUMBA_CACHE_DIR=/tmp/numba
EXPOSE 8000
HEALTHCHECK --interval=15s --start-period=30s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/healthz', timeout=10)"]
ENTRYPOINT ["packtwin"]
