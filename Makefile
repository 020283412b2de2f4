# Every target does its own set-up, in $(VENV). `make help` lists them.
PYTHON ?= python3
VENV ?= .venv
FIGURES ?= figures
BIN := $(VENV)/bin

FIGURE_TARGETS := $(foreach n,1 2 3 4 5 6 7 8 9,fig-$(n)) $(foreach n,1 2 3 4 5 6 7 8 9,fig-s$(n))
STUDY_FLAGS := --out "$(FIGURES)" $(if $(filter-out 0,$(QUICK)),--quick) \
	$(if $(filter-out 0,$(SYNTHETIC)),--synthetic) $(if $(SCHEDULER),--scheduler "$(SCHEDULER)") \
	$(if $(WORKERS),--workers $(WORKERS)) $(if $(ENGINE),--engine $(ENGINE)) $(if $(EVERY),--every $(EVERY))
STUDY_SETUP := $(VENV)/.$(if $(SCHEDULER),dask,base)
# Status 3 says that a fit did not converge. The figure is still written, and marks it.
MARKED := || [ $$? -eq 3 ]

.PHONY: help demo test test-long test-slow test-cmdstan lint figures claims $(FIGURE_TARGETS) \
	calibration benchmark published examples docs docs-figures gallery
.NOTPARALLEL:

help: $(VENV)/.base
	@echo "make demo          simulate a logistic series, fit it, and write a report"
	@echo "make test          the tests; test-long, test-slow and test-cmdstan have more"
	@echo "make lint          ruff, mypy and the direction of imports"
	@echo "make calibration   coverage on real and synthetic noise, wrong models, and ranks"
	@echo "make benchmark     speed beside the peers, and growth with the length of the series"
	@echo "make published     refit published PEtab problems, into results/published/"
	@echo "make examples      rewrite the synthetic example data"
	@echo "make docs          build the manual into site/, and check its links"
	@echo "make docs-figures  copy the figures and the claims into docs/"
	@echo "make gallery       rerun the manual's examples on real files, for its tables and pictures"
	@echo "make figures       everything below, into $(FIGURES)/"
	@$(BIN)/lagfit study list | sed 's/^/make /'
	@echo "Options: QUICK=1 SYNTHETIC=1 WORKERS=N SCHEDULER=ADDRESS ENGINE=NAME EVERY=K FIGURES=DIR"

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lagfit needs Python 3.11 or later: name one with make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(addprefix $(VENV)/.,test dask calibration benchmark petab docs): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@ $(VENV)/.base

demo: $(VENV)/.base
	$(BIN)/lagfit simulate logistic --noise ar1 --param rho=0.9 --out results/demo/synthetic.csv
	$(BIN)/lagfit fit logistic results/demo/synthetic.csv --engine embedded --out results/demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not cmdstan and not long and not slow" $(ARGS)

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m long $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -m slow $(ARGS)

test-cmdstan: $(VENV)/.test
	tools/with_cmdstan.sh $(BIN)/python -m pytest -n 2 -m cmdstan $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

figures: $(STUDY_SETUP)
	$(BIN)/lagfit study all $(STUDY_FLAGS) $(MARKED)

$(FIGURE_TARGETS) claims: $(STUDY_SETUP)
	$(BIN)/lagfit study $@ $(STUDY_FLAGS) $(MARKED)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

docs-figures: $(VENV)/.base
	$(BIN)/python tools/copy_figures.py "$(FIGURES)"

gallery: $(VENV)/.base
	$(BIN)/python -m benchmarks.gallery

examples: $(VENV)/.base
	$(BIN)/python tools/make_examples.py

calibration: $(VENV)/.calibration
	$(BIN)/python -m benchmarks.coverage $(ARGS)
	$(BIN)/python -m benchmarks.elsewhere $(ARGS)
	$(BIN)/python -m benchmarks.wrong_models $(ARGS)
	$(BIN)/python -m benchmarks.improvements $(ARGS)
	$(BIN)/python -m benchmarks.families $(ARGS)
	$(BIN)/python -m benchmarks.answers $(ARGS)
	$(BIN)/python -m benchmarks.populations $(ARGS)
	$(BIN)/python -m benchmarks.groups $(ARGS)
	$(BIN)/python -m benchmarks.plans $(ARGS)
	$(BIN)/python -m benchmarks.sweeps
	$(BIN)/python -m benchmarks.agreement $(ARGS)
	$(BIN)/python -m benchmarks.ranks $(ARGS)

published: $(VENV)/.petab
	$(BIN)/python -m benchmarks.published $(ARGS)
	$(BIN)/python -m benchmarks.jacobians

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(BIN)/python -m benchmarks.boehm
	$(BIN)/python -m benchmarks.profiles
	$(BIN)/python -m benchmarks.commands $(if $(AGAINST),--against $(AGAINST))
	$(BIN)/python -m benchmarks.linear $(if $(AGAINST),--against $(AGAINST))
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.experiments
