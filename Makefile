# Each target installs what it needs into $(VENV). For another Python:
#     make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test sweep lint notebooks bench gpu conformance

demo: $(VENV)/extra-plot
	$(BIN)/python -m mprk_jax

test: $(VENV)/extra-test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile -m "not sweep"

sweep: $(VENV)/extra-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile -m sweep

lint: $(VENV)/extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# STORE=--inplace keeps the new outputs in the notebooks.
notebooks: $(VENV)/extra-dev
	PATH="$(BIN):$$PATH" jupyter execute $(STORE) notebooks/*.ipynb

# ONLY="robertson npzd" runs some. numbalsoda needs CMake and a Fortran compiler, so it may fail.
# CVODE needs a C compiler, and conda-forge's sundials and suitesparse in CPATH, LIBRARY_PATH and
# LD_RUN_PATH. Debian's libsundials-dev works too, but takes three times as long.
bench: $(VENV)/extra-bench
	-$(BIN)/python -m pip install --quiet numbalsoda
	$(BIN)/python -m benchmarks $(ONLY)

# A Python that has these five is used as it is, as its JAX may be the one that knows the GPU.
gpu:
	@if $(PYTHON) -c 'import jax, equinox, optax, diffrax, pytest' 2>/dev/null; then \
		$(PYTHON) -m gpu $(ONLY); \
	else \
		echo "$(PYTHON) lacks one of jax, equinox, optax, diffrax and pytest, so $(VENV) is used."; \
		$(MAKE) $(VENV)/extra-gpu && $(BIN)/python -m gpu $(ONLY); \
	fi

# SUITE is the zip of a test suite, or a folder of them. A stopped run of BioModels is taken up again.
conformance: $(VENV)/extra-conformance
	$(BIN)/python -m conformance $(SUITE) --record .biomodels.jsonl

$(VENV)/extra-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: pass PYTHON=...")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
