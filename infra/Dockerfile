# NOT RUN: this image has never been built. infra/README.md lists what was checked.
#
# A Beam SDK worker with flowgauge. From the root of the checkout:
#   docker build --file infra/Dockerfile --tag flowgauge-worker .

# Beam's own image has hundreds of packages at other versions than ours, so only its boot program is taken.
FROM apache/beam_python3.11_sdk:2.77.0 AS beam

FROM python:3.11-slim
COPY --from=beam /opt/apache/beam /opt/apache/beam

COPY README.md constraints.txt pyproject.toml /opt/flowgauge/
COPY flowgauge /opt/flowgauge/flowgauge
RUN pip install --no-cache-dir --constraint /opt/flowgauge/constraints.txt /opt/flowgauge && pip check

# The stages run their own threads, and those of BLAS would spin against them.
ENV OPENBLAS_NUM_THREADS=1
ENTRYPOINT ["/opt/apache/beam/boot"]
