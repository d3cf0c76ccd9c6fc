VENV ?= .venv
export PYTHON
# The tests start hundreds of processes, each of which would parse the package anew.
unexport PYTHONDONTWRITEBYTECODE

# The other folders of tests/ run whole classifications, or Scipion.
UNIT_TESTS = $(addprefix --ignore=tests/,methods stages pipeline plugin)

.PHONY: demo test quick lint benchmark

demo: $(VENV)/.demo
	$(VENV)/bin/python scripts/demo.py

# One more worker than two cores, since Scipion's tests spend much of their time waiting.
test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n 3 --dist worksteal

quick: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal $(UNIT_TESTS)

benchmark: $(VENV)/.demo
	$(VENV)/bin/python benchmarks/headline.py

lint: $(VENV)/.test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

$(VENV)/bin/python:
	@python=$$(sh scripts/find_python.sh) && "$$python" -m venv $(VENV)

# With pip 23.0, which comes with Python 3.8, resolving these requirements backtracks without end.
$(VENV)/.%: setup.py | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet "pip>=23.1"
	$(VENV)/bin/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
