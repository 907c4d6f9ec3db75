PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# Beam's job server listens on every interface, so whatever starts it gets a network of its own.
ISOLATED = $(shell infra/isolated --check 2>/dev/null && echo infra/isolated)

.PHONY: install demo live-demo flink-demo test lint bench bench-models bench-incidents bench-live lock

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q flowgauge
	@# A first run compiles the kernels.
	$(BIN)/flowgauge simulate --out .venv/first.log --lines 2000 --duration 10m --overwrite >/dev/null
	$(BIN)/flowgauge run .venv/first.log --out .venv/first --overwrite >/dev/null
	touch $@

demo: $(READY)
	$(BIN)/flowgauge demo --overwrite

live-demo: $(READY)
	$(BIN)/python -m infra.demo

flink-demo: $(READY)
	$(BIN)/python -m infra.jars
	infra/isolated $(BIN)/python -m infra.demo --flink

test: $(READY)
	$(BIN)/python -m infra.jars || echo "So the tests that need Kafka or Flink cannot run."
	OPENBLAS_NUM_THREADS=1 $(ISOLATED) $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.formats
	$(BIN)/python -m benchmarks.report
	$(BIN)/python -m benchmarks.sapgss

# PyBATS brings pandas and more, which would slow the start of every run, so it has an environment of its own.
bench-models:
	$(PYTHON) -m venv build/peers
	build/peers/bin/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	build/peers/bin/python -m benchmarks.forecasts
	build/peers/bin/python -m benchmarks.smoothing

bench-incidents: $(READY)
	$(BIN)/python -m benchmarks.incidents $(ARGS)

bench-live: $(READY)
	$(BIN)/python -m infra.jars
	$(ISOLATED) $(BIN)/python -m benchmarks.live $(ARGS)

# Pin what is installed, after upgrading it by hand.
lock:
	$(BIN)/pip freeze --exclude-editable > constraints.txt
