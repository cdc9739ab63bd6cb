# One image for Ray's nodes and MLflow: docker build -f infra/Dockerfile -t episweep .
FROM python:3.11-slim-bookworm

# KubeRay's health checks call wget.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* && useradd --create-home --uid 1000 episweep

COPY . /src
# hadolint ignore=DL3013
RUN pip install --no-cache-dir -c /src/constraints.txt "/src[cluster,postgres,s3]"

ENV RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=none \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI=""
USER 1000:1000
WORKDIR /home/episweep
# Without this file Ray probes cloud metadata addresses.
RUN echo '{}' >ray_bootstrap_config.yaml
CMD ["episweep", "--help"]
