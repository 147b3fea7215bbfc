# make        set up .venv, with MPICH from PyPI, and run the default experiment
# make test   run the tests
# make lint   run ruff, mypy and the check of the layers
# make bench  measure speed against other simulators
# make wheel  build a manylinux wheel in dist/, which installs without a compiler

PYTHON ?= python3
RANKS ?= $(shell getconf _NPROCESSORS_ONLN)
BIN := .venv/bin
SOURCES := setup.cfg setup.py $(shell find mpiqueue/native/src -name '*.[ch]')
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: run test lint bench wheel clean

run: .venv/installed-mpich
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m mpiqueue.tandem

test: .venv/installed-mpich,analysis,dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-mpich,analysis,dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: .venv/installed-mpich,analysis,bench
	$(BIN)/python -m benchmarks

# auditwheel refuses the tag if the kernels need a newer C library than glibc 2.17.
wheel: | $(BIN)/pip
	$(BIN)/pip install --quiet build auditwheel patchelf
	rm -rf build/wheel
	$(BIN)/python -m build --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --plat manylinux_2_17_$$(uname -m) \
		--only-plat --wheel-dir dist build/wheel/*.whl

clean:
	rm -rf .venv build dist *.egg-info mpiqueue/native/*.so

# Debian's Python lacks ensurepip unless python3-venv is installed; its pip can stand in.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mpiqueue needs Python 3.11 or later; name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv || $(PYTHON) -m pip --python $(BIN)/python install pip

.venv/installed-%: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
