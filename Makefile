# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo docs test test-all test-cluster test-portable soak lint bench clean

demo: $(VENV)/.base
	$(BIN)/saddlenet run paper --workers each --set run.step=0.05 --no-save
	$(BIN)/saddlenet compare paper --workers 3 --set run.step=0.05 --set run.horizon=80 --out runs/demo --force
	$(BIN)/saddlenet report runs/demo

docs: $(VENV)/.docs
	$(BIN)/python -P docs/site/generate.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site docs build/manual

test: $(VENV)/.test
	$(BIN)/pytest -n 2 -m "not cluster and not slow"

test-all: test
	$(BIN)/pytest -n 2 -m "slow and not cluster"

test-cluster: $(VENV)/.test
	$(BIN)/pytest -m cluster -rs

test-portable: $(VENV)/.test
	$(BIN)/python tests/portability.py $(ONLY)

soak: $(VENV)/.test
	$(BIN)/python tests/soak.py $(or $(COUNT),100) $(or $(FIRST),0)
	$(BIN)/python tests/mixed_trials.py $(or $(SCENARIOS),2000) $(or $(FIRST),0)
	$(BIN)/python tests/driven_trials.py $(or $(SCENARIOS),2000) $(or $(FIRST),0)

# mypy wants a folder with the package's name.
lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	folder=$$(mktemp -d) && ln -s "$(CURDIR)" "$$folder/saddlenet" && cd "$$folder" && \
	$(BIN)/mypy -p saddlenet --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache"; \
	status=$$?; rm -r "$$folder"; exit $$status

bench: $(VENV)/.bench
	$(BIN)/python -P -m saddlenet.benchmarks.main $(ONLY)

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[ray]"
	touch $@

$(VENV)/.test $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[ray,$*]"
	touch $@
