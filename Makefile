PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
PIP = .venv/bin/python -m pip
LIBTPU = 0.0.42

.PHONY: train gpu cuda-plugin test test-slow test-quick test-newest test-tpu lint docs results

train: cuda-plugin
	.venv/bin/python -m experiments.train --config=configs/antmaze.py $(FLAGS)

# A machine that has a pack from tools/gpu/pack.py and no environment uses its own Python and JAX.
ifeq ($(wildcard .venv/installed .gpu/wheels),.gpu/wheels)
gpu:
	$(PYTHON) -m pip install --quiet --no-index --no-deps --no-compile --upgrade --target build/gpu .gpu/wheels/*.whl
	PYTHONPATH="$(CURDIR)/build/gpu" $(PYTHON) -m tools.gpu $(FLAGS)
else
gpu: cuda-plugin
	.venv/bin/python -m tools.gpu $(FLAGS)
endif

test: .venv/installed
	.venv/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow" $(FLAGS)

test-slow: .venv/installed
	.venv/bin/python -m pytest -m slow $(FLAGS)

test-quick: .venv/installed
	.venv/bin/python -m pytest -n 2 --dist loadfile tests/sharing tests/data tests/test_config.py $(FLAGS)

test-newest: .venv/installed
	.ci/check-wheel $(NEWEST_PYTHON)

# libtpu stays out of the environment's own packages, where JAX would look for a TPU on every start.
test-tpu: .venv/installed .venv/libtpu-$(LIBTPU)/installed
	PYTHONPATH="$(CURDIR)/.venv/libtpu-$(LIBTPU)" .venv/bin/python -m pytest tests/tpu/*.py $(FLAGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-cache
	.venv/bin/mypy

docs: .venv/installed
	.venv/bin/mkdocs build

results: .venv/installed
	.venv/bin/python -m results.build

# requirements.txt lists every package. It leaves out labmaze, which dm_control asks for and OGBench
# never imports, on Python 3.13, where that has no wheel. For gym-pusht it has the OpenCV that needs
# no display libraries. openpi-client, which tests the server, asks for NumPy 1 and works with 2.
.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cds-jax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PIP) install --quiet --no-deps --requirement requirements.txt
	$(PIP) install --quiet --no-deps --editable .
	touch $@

# On a machine with an NVIDIA GPU, the plugin that suits its driver, for the pinned JAX.
cuda-plugin: .venv/installed
	@plugin=$$(.venv/bin/python -m cds_jax.cuda) && { test -z "$$plugin" || $(MAKE) -s ".venv/$$plugin-installed"; }

.venv/%-installed: .venv/installed
	@echo "Installing JAX's $* plugin."
	.venv/bin/python -m pip install --quiet --constraint requirements.txt "jax[$*]"
	touch $@

.venv/libtpu-$(LIBTPU)/installed: | .venv/installed
	.venv/bin/python -m pip install --quiet --no-deps --target $(@D) libtpu==$(LIBTPU)
	touch $@
