PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
HOME_ASSISTANT := .venv-home-assistant

.PHONY: demo test test-long home-assistant test-home-assistant lint docs clean

demo: $(VENV)/.runtime
	$(BIN)/fairsun demo

# Threads of its own would only have each worker's numpy wait on the others'.
test test-long: export OPENBLAS_NUM_THREADS = 1

# The slow tests wait on sockets and timers, so more workers than cores still pays.
test: $(VENV)/.development
	$(BIN)/pytest --numprocesses 3 --dist worksteal --ignore tests/home_assistant -m "not long"

test-long: $(VENV)/.development
	$(BIN)/pytest --numprocesses 3 --dist worksteal --ignore tests/home_assistant -m long

home-assistant: $(HOME_ASSISTANT)/.installed

test-home-assistant: $(VENV)/.development home-assistant
	$(BIN)/pytest --numprocesses 3 tests/home_assistant

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.development
	$(BIN)/python docs/make_configuration.py
	$(BIN)/python docs/make_schematic.py
	$(BIN)/python docs/make_devices.py

clean:
	rm -rf $(VENV) $(HOME_ASSISTANT) build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

$(VENV)/.development: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[study,test]'
	touch $@

# Home Assistant needs Python 3.13, and pins its libraries, so it has an environment of its own.
$(HOME_ASSISTANT)/.installed: tests/home_assistant/requirements.txt
	rm -rf $(HOME_ASSISTANT)
	if python3.13 -c '' 2>/dev/null; then \
	    python3.13 -m venv $(HOME_ASSISTANT); \
	elif command -v micromamba >/dev/null; then \
	    micromamba create --quiet --yes --prefix $(abspath $(HOME_ASSISTANT)) \
	        --override-channels --channel conda-forge python=3.13 pip; \
	else \
	    echo "Home Assistant needs python3.13, or micromamba to fetch it." >&2; exit 1; \
	fi
	$(HOME_ASSISTANT)/bin/python -m pip install --quiet --no-deps --no-compile --requirement $<
	touch $@
