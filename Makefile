VENV := .venv
DEMO_VENV := .venv-demo
BENCH_VENV := .venv-bench
INTEROP_VENV := .cache/venv-interop
BIN := $(VENV)/bin
# More than two cores can run at once, because many tests wait for servers.
WORKERS ?= 4
PYTHON ?= python3 python3.14 python3.13 python3.12 python3.11 python

# The tests start dynrep hundreds of times. Without cached bytecode, each start would compile it again.
unexport PYTHONDONTWRITEBYTECODE

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: docs bench faults interop help demo test test-slow lint setup simulate servers clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-12s %s\n", $$1, $$2 }' Makefile

demo: $(DEMO_VENV)/.installed ## Watch dynrep work on embedded brokers (ARGS=--help)
	@$(DEMO_VENV)/bin/dynrep demo $(ARGS)

test: setup lint ## Set up, lint and run the tests (ARGS goes to pytest)
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder -m "not slow" $(ARGS)

test-slow: setup ## Run the few tests that take minutes each
	$(BIN)/pytest --numprocesses 2 -m slow $(ARGS)

lint: $(VENV)/.installed ## Check style, types and layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: $(VENV)/.installed ## Install the venv and the servers that the tests start
	@sh tests/servers/install.sh kafka mosquitto postgres prometheus deploy model
	@sh tests/servers/install_seaweedfs.sh $(BIN)
	@$(BIN)/python -m tests.servers.kafka_jars

simulate: $(VENV)/.installed ## Run the core and the agents under simulated faults (ARGS=--help)
	@$(BIN)/python -m tests.simulator $(ARGS)

servers: $(VENV)/.installed ## Run Kafka and Mosquitto until Ctrl-C (ARGS=--help)
	@$(BIN)/python -m tests.servers $(ARGS)

faults: setup ## Inject 100 faults into a running deployment and judge it (ARGS=--help)
	@$(BIN)/python -m tests.faults $(ARGS)

interop: $(INTEROP_VENV)/.installed ## Test against MinIO, Azurite, Kubernetes and more. Needs micromamba
	@sh tests/interop/install.sh
	@sh tests/servers/install.sh kafka mosquitto postgres prometheus alertmanager deploy
	@$(INTEROP_VENV)/bin/python -m tests.servers.kafka_jars
	$(INTEROP_VENV)/bin/pytest tests/interop --numprocesses $(WORKERS) --dist loadfile $(ARGS)

bench: setup $(BENCH_VENV)/.installed ## Measure speed and memory (ARGS=--help)
	@$(BENCH_VENV)/bin/python -m benchmarks $(ARGS)

docs: $(VENV)/.installed ## Write the config reference and the JSON Schemas
	@$(BIN)/python -m tests.docs.generate

clean: ## Remove the venvs, the servers in .cache and the tools' caches
	rm -rf $(VENV) $(DEMO_VENV) $(BENCH_VENV) .cache .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -type d -prune -exec rm -rf {} +

$(VENV)/.installed: EXTRA := dev
$(DEMO_VENV)/.installed: EXTRA := demo
$(BENCH_VENV)/.installed: EXTRA := bench
$(INTEROP_VENV)/.installed: EXTRA := interop
$(addsuffix /.installed,$(VENV) $(DEMO_VENV) $(BENCH_VENV) $(INTEROP_VENV)): pyproject.toml
	@echo "Installing .[$(EXTRA)] into $(@D)" >&2
	@$(@D)/bin/python -m pip --version >/dev/null 2>&1 || { \
		for python in $(PYTHON) ""; do \
			"$$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break; \
		done; \
		[ -n "$$python" ] || { echo "dynrep needs Python 3.11 or later. Install it, or set PYTHON=PATH." >&2; exit 1; }; \
		"$$python" -m venv $(@D); \
	}
	@$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --editable '.[$(EXTRA)]' >&2
	@touch $@
