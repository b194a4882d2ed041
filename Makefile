PYTHON ?= python3
BIN = .venv/bin
READY = .venv/installed
# One process for each core, so each has one thread for linear algebra.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: demo test test-quick test-long test-sweep test-peers test-mutants bench validity tables test-oldest test-install pins

demo: $(READY)
	$(BIN)/carcli analyze specs/alopecia.yaml

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(PYTEST)

test-quick: $(READY)
	$(PYTEST) -m "not (slow or long or sweep or peers)" --ignore tests/end_to_end --ignore tests/studies

test-long: $(READY)
	$(PYTEST) -m long

# The error and the coverage of every pair of features. It takes too long for CI.
test-sweep: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -m sweep

# Beside whichever of R's survival, nlme, MASS, sandwich, multcomp and rpact are installed.
test-peers: $(READY)
	$(BIN)/pytest -q -rs -m peers tests/peers

# The share of seeded changes to the numerical code that the tests catch. MUTANTS=--resume tries only what was missed.
test-mutants: $(READY)
	OMP_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m mutants.run $(MUTANTS)

bench: $(READY)
	$(BIN)/python benchmarks/run.py

# Type I error, coverage and power over a grid of simulated trials.
validity: $(READY)
	$(BIN)/python benchmarks/validity.py docs/evidence/validity.md
	$(BIN)/python benchmarks/whole_trials.py docs/evidence/whole-trials.md

# Simulates the papers' tables again, and rewrites the pages that compare them.
tables: $(READY)
	$(BIN)/python benchmarks/yi_xia_tables.py docs/evidence/yi-xia-tables.md
	$(BIN)/python benchmarks/other_tables.py docs/evidence/qian-zhao-tables.md

# The tests on the lower bounds in pyproject.toml. It needs PYTHON to be 3.11 or 3.12, for which those have wheels.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed '/hatchling/d; s/>=/==/' > build/oldest.txt
	build/oldest/bin/pip install --quiet -c build/oldest.txt -e '.[dev,parquet,cluster,ml]'
	build/oldest/bin/pytest -q -n auto --dist worksteal --ignore tests/end_to_end/test_packaging.py

# Installs the wheel, and then the checkout's last commit, into clean environments, and runs the main commands.
test-install: $(READY)
	$(BIN)/pytest -q -m clean_install

pins:
	$(PYTHON) -m venv --clear build/newest
	build/newest/bin/pip install --quiet -e '.[dev,parquet,cluster,ml]'
	{ echo "# The versions that make installs. Renew them with make pins."; build/newest/bin/pip freeze --exclude-editable; } > constraints.txt

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev,parquet,cluster,ml]'
	touch $@
