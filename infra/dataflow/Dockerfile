# NOT RUN: this image has never been built or sent to Dataflow. infra/README.md has the commands.
#
# One image is both the Flex Template and the workers' container, so the job is built and run by the same code.

# Google's dataflow-templates-base/python311-template-launcher-base, by its full name and a fixed tag.
ARG LAUNCHER_IMAGE
# The image that infra/Dockerfile builds.
ARG WORKER_IMAGE=flowgauge-worker

FROM ${LAUNCHER_IMAGE} AS launcher

# The entry point stays Beam's boot program, for the workers. Dataflow starts the launcher by its path.
FROM ${WORKER_IMAGE}
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher
RUN pip install --no-cache-dir --constraint /opt/flowgauge/constraints.txt '/opt/flowgauge[gcp]' && pip check

COPY infra/dataflow/main.py /template/main.py
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/template/main.py
