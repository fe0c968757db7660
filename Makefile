PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QLEST := $(BIN)/qlest

# `make reports DECKS="my decks" REPORTS=out` runs your own folder.
export DECKS ?= decks
export REPORTS ?= reports

.DEFAULT_GOAL := help
.DELETE_ON_ERROR:
.PHONY: help demo test check lint reports bench clean

help: ## List the targets
	@awk -F':.*## ' '/^[a-z-]+:.*## / {printf "  %-12s %s\n", $$1, $$2}' Makefile

demo: $(VENV)/.run ## Install, then solve Kjær's DE-1 calculation
	@echo "Section 5 of this report ends in FAILED. It did in 1965 too, and the deck expects it."
	$(QLEST) solve decks/kjaer-1965/de1.yaml

test: $(VENV)/.dev check ## Install, then run the golden checks and the tests
	$(BIN)/pytest -q -n auto

check: $(VENV)/.run ## Compare every deck's report with its golden
	$(QLEST) check --jobs 0

lint: $(VENV)/.dev ## Run ruff, mypy and the import-layer check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check qlest tests benchmarks
	$(BIN)/mypy
	$(BIN)/lint-imports

# Only a deck knows which files it reads, so `qlest batch` decides what is out of date.
reports: $(VENV)/.run ## Write the reports that are out of date
	$(QLEST) batch --overwrite -o "$$REPORTS" -- "$$DECKS"

bench: $(VENV)/.bench ## Run the benchmarks; REFERENCE=folder adds the public problem sets
	$(BIN)/python benchmarks/run.py $(if $(REFERENCE),--reference $(REFERENCE))

clean: ## Remove the environment, the reports and the caches
	rm -rf $(VENV) reports dist .*_cache .hypothesis

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.run
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	@touch $@
