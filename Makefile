PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(PATH):$(abspath $(BIN))
# The tests start Python hundreds of times, and take half as long again without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE
COMPILED := setup.py $(shell find firmware_bridge runtime offline_design hil -name '*.pyx' -o -name '*.px[di]' -o -name '*.[ch]')

.PHONY: demo build test lint docs figures bench fuzz dist-check clean

# A live swap ends a drill string's stick-slip. Then the paper's unstable plant is designed for, and held at
# 1 kHz over a pseudo-terminal. Plots go to out/.
demo: $(VENV)/installed
	$(BIN)/python examples/stick_slip.py out/stick_slip.png
	$(BIN)/pdeloop design paper -o out/paper.npz
	$(BIN)/pdeloop run out/paper.npz --duration 8 --plots out/run
	$(BIN)/pdeloop simulate out/paper.npz --plots out/simulation

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml $(COMPILED) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/tools: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ $(VENV)/built $(VENV)/installed

$(VENV)/built: $(COMPILED) | $(VENV)/tools
	test -z "$$(find $(COMPILED) -newer $@)" || $(BIN)/python setup.py --quiet build_ext --inplace
	touch $@ $(VENV)/installed

build: $(VENV)/tools $(VENV)/built

# The firmware and browser tests need the Debian packages that .ci/packages lists. Those that lack one are
# left out, and pytest's summary names them.
# Tests on a real clock run one at a time, and only plain numerics may use the time that they leave idle.
# Many of the rest wait for another process, so they get one more worker than there are CPUs.
IN_ORDER := --dist loadfile --no-loadscope-reorder
test: build
	sh .ci/install-packages
	mkdir -p build
	chrt --idle 0 $(BIN)/pytest -q -n auto $(IN_ORDER) -m numerics >build/numerics.log 2>&1 & numerics=$$!; \
	$(BIN)/pytest -q -m realtime; clocked=$$?; \
	wait $$numerics; computed=$$?; cat build/numerics.log; exit $$((clocked || computed))
	$(BIN)/pytest -q -n $$(($$(nproc) + 1)) $(IN_ORDER) -m 'not realtime and not numerics'

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter %.pyx %.pxd %.pxi,$(COMPILED))
	$(BIN)/mypy

docs: build
	rm -rf build/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/manual
	@echo "Open build/manual/index.html"

figures: build
	$(BIN)/python docs/figures/results.py
	$(BIN)/python examples/stick_slip.py docs/figures/stick-slip.png

bench: build
	set -e; for script in benchmarks/*.py; do printf '\n## %s\n\n' $$script; $(BIN)/python $$script; done

fuzz:
	sh tests/firmware_bridge/fuzz.sh 600 build/fuzz

dist-check: build
	sh tests/end_to_end/install.sh $(BIN)/python wheel sdist git

clean:
	rm -rf build dist out *.egg-info $(VENV)/installed $(VENV)/tools $(VENV)/built
	find firmware_bridge runtime offline_design hil -name '*.so' -delete
