PYTHON ?= python3
BIN := .venv/bin
# Where the tests run: cpu; card, which is the CPU taken for a GPU; or gpu, for what JAX finds.
DEVICE ?= cpu
# A Python that can import the library already needs no network.
READY = $(if $(WITH),,$(shell $(PYTHON) -c "import gaussjax" 2>/dev/null && echo $(PYTHON)))
# The newest JAX needs Python 3.12 or later.
NEW_PYTHON ?= $(shell sh .ci/find-new-python)
# The least version of everything that pyproject.toml declares.
OLDEST = $(shell sed -n 's/.*"\([a-z][a-z]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml | grep -v hatchling)
# Compiling is most of the tests' time. `test-scale` keeps XLA's defaults, which are what users get.
QUICK_XLA := --xla_backend_optimization_level=2 --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
# XLA aborts on a flag that it lacks, so each is tried first with the Python in $(1).
known = $$(for flag in $(QUICK_XLA); do XLA_FLAGS=$$flag JAX_PLATFORMS=cpu $(1)/bin/python -c "import jax; jax.jit(abs)(1.0)" 2>/dev/null && printf '%s ' $$flag; done)
marked = XLA_FLAGS="$(call known,$(1)) $$XLA_FLAGS" $(1)/bin/python $(PYTEST) --device=$(DEVICE) -m "$(2)"
quick = $(call marked,$(1),not slow and not scale and not budget)
# The long chains of tests that every method takes. `Coordinate`'s own tests still run.
NO_LONG_CHAINS := -k "not [coordinate and not coordinate]"
# Other versions run what they can change: tracing, dtypes, other packages' types and stored objects,
# and one file for each method.
BY_VERSION := tests/backend tests/card tests/inputs tests/test_pickles.py tests/test_plot.py \
	tests/runs/test_versions.py tests/runs/test_factor.py tests/methods/test_*transforms.py \
	tests/methods/test_coordinate.py tests/methods/test_structured_runs.py \
	tests/methods/test_snapped_sites.py tests/kernels/test_kernels.py tests/fitting/test_fit.py \
	tests/fitting/test_warps.py tests/targets/test_many_observations.py tests/probability/test_edges.py \
	tests/runs/test_functions.py \
	$(NO_LONG_CHAINS)
# One at a time, so that their own threads have the cores.
scale = AS_USERS_RUN_IT=1 $(1)/bin/python -m pytest -q -m scale tests/scale
PYTEST := -m pytest -q -n 2 --dist loadfile

.PHONY: demo check-device bench-device test test-card test-slow lint test-oldest test-newest test-scale test-wheel bench bench-data bench-paper bench-accuracy docs

demo: .venv/has-plot
	$(BIN)/python examples/max_temperature.py

test: lint .venv/has-test
	$(call quick,.venv)

test-slow: .venv/has-test
	$(call marked,.venv,slow)

test-card: DEVICE = card
test-card: .venv/has-test .venv/cuda
	$(call quick,.venv) $(NO_LONG_CHAINS)
	PYTHONPATH=.venv/cuda $(BIN)/python -m pytest -q -m budget tests/card

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-oldest: .venv-oldest/has-test
	$(call quick,.venv-oldest) $(BY_VERSION)

test-newest: .venv-newest/has-test
	$(call quick,.venv-newest) $(BY_VERSION)

test-scale: .venv-oldest/has-test .venv/has-test .venv-newest/has-test
	$(call scale,.venv-oldest)
	$(call scale,.venv)
	$(call scale,.venv-newest)

test-wheel:
	PYTHON=$(PYTHON) bash .ci/check-wheel

# WITH names more to install first, such as a build of JAX for an accelerator.
bench: .venv/has-bench
	$(if $(WITH),$(BIN)/pip install --quiet "$(WITH)")
	$(BIN)/python -m benchmarks.ratios
	$(BIN)/python -m benchmarks.grids
	$(BIN)/python -m benchmarks.releases
	$(BIN)/python -m benchmarks.frontier
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.choice $(ARGO)
	$(BIN)/python -m benchmarks.variables
	$(BIN)/python -m benchmarks.study
	$(BIN)/python -m benchmarks.fitting
	$(BIN)/python -m benchmarks.probability
	$(BIN)/python -m benchmarks.programs
	$(BIN)/python -m benchmarks.linear_data
	$(BIN)/python -m benchmarks.counts
# MODIS names the case study's file. Without it, a like field is simulated.
bench-data: .venv/has-bench
	$(BIN)/python -m benchmarks.modis $(MODIS)

check-device: MODULE = check_device
bench-device: MODULE = device
check-device bench-device:
	$(if $(READY),,$(MAKE) .venv/has-plot)
	$(if $(WITH),$(BIN)/pip install --quiet "$(WITH)")
	$(or $(READY),$(BIN)/python) -m benchmarks.$(MODULE)

bench-paper: .venv/has-plot
	$(BIN)/python -m benchmarks.paper $(FLAGS)

bench-accuracy: .venv/has-plot
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.sparse_audit
	$(BIN)/python -m benchmarks.coverage

docs: .venv/has-plot
	$(BIN)/python docs/build_api.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv-oldest/has-test: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --editable ".[test]" $(OLDEST)
	touch $@

.venv-newest/has-test: pyproject.toml
	$(or $(NEW_PYTHON),$(error Install Python 3.12 or later, or name one in NEW_PYTHON)) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade --editable ".[test]" jax
	touch $@

# XLA's CUDA plug-in compiles for a GPU with no card. It stays off the path of the other tests.
.venv/cuda: .venv/has-test
	rm -rf $@
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/pip install --quiet --no-deps --target $@ \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12

# One marker for each extra that is installed.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
