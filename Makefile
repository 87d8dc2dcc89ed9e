# Needs only Python 3.11+ and make. Each target installs what it uses into $(VENV).
PYTHON ?= python3
VENV ?= .venv
ENGINES ?= sqlite postgresql mariadb
ADDRESS ?= 127.0.0.1:8000

PY := $(VENV)/bin/python
MANAGE := $(PY) manage.py
PYTEST := $(PY) -m pytest -q -n auto --dist loadfile -rfE -p tests.support.skip_summary
INSTALLED := $(VENV)/installed
ALL_EXTRAS := -e '.[redis,http,xlsx,yaml,toolbar,prometheus]'

needs-site := -e '.[redis,http]' --group example
needs-test := $(ALL_EXTRAS) --group test
# mypy imports the test settings, and follows the package into every extra.
needs-lint := $(ALL_EXTRAS) --group example --group lint
needs-docs := --group docs
needs-bench := -e '.[redis,http]' --group bench
needs-sites := -e '.[redis]' --group sites

.PHONY: help demo serve password migrate test lint docs bench bench-sites torture conformance
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

demo: migrate ## Set up the example site and measure its pages
	@$(MANAGE) refresh_categories
	@$(MANAGE) seed_library
	@$(MANAGE) tour
	@$(MANAGE) create_librarian
	@echo 'Run `make serve`, then open http://$(ADDRESS)/'

serve: migrate ## Run the example site
	@$(MANAGE) seed_library --once
	@$(MANAGE) create_librarian
	@$(MANAGE) runserver $(ADDRESS)

password: migrate ## Give the example's admin user a new random password
	@$(MANAGE) create_librarian --reset

migrate: $(INSTALLED)/site
	@$(MANAGE) migrate --verbosity 0

test: $(INSTALLED)/test ## Run the tests, skipping those whose server is missing
	@set -e; for engine in $(ENGINES); do \
		echo "Testing on $$engine"; \
		TEST_DATABASE=$$engine $(PYTEST) $$(test $$engine = sqlite || echo -m databases); \
	done

lint: $(INSTALLED)/lint ## Check style and types
	$(PY) -m ruff check
	$(PY) -m ruff format --check
	$(PY) -m mypy

docs: $(INSTALLED)/docs ## Build the documentation into site/
	$(VENV)/bin/zensical build --strict

bench: $(INSTALLED)/bench ## Run the benchmarks
	$(PY) -m benchmarks $(ARGS)

# Wagtail and Oscar bring many packages and choose a Django, so they get an environment of their own.
bench-sites: ## Measure a Wagtail site and an Oscar shop
	@$(MAKE) --no-print-directory --silent VENV=$(VENV)-sites $(VENV)-sites/installed/sites
	$(VENV)-sites/bin/python -m benchmarks.sites $(ARGS)

torture: $(INSTALLED)/test ## Look for stale reads under load and faults
	$(PY) -m torture

conformance: $(INSTALLED)/site ## Run Django's own ORM tests, comparing every hit with the database
	$(PY) -m conformance $(ARGS)

$(INSTALLED)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one, as in: make demo PYTHON=python3.12")'
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	@# Dependency groups arrived in pip 25.1.
	$(PY) -m pip install --quiet --upgrade 'pip>=25.1'
	@mkdir -p $(@D) && touch $@

$(addprefix $(INSTALLED)/,site test lint docs bench sites): $(INSTALLED)/%: pyproject.toml $(INSTALLED)/pip
	$(PY) -m pip install --quiet $(needs-$*)
	@touch $@
