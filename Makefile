PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
# One rank for each core. More than the paper's 4000 walkers fill would only idle.
RANKS ?= $(shell n=$$(nproc 2>/dev/null || sysctl -n hw.ncpu); echo $$((n < 64 ? n : 64)))
HPCSIM := $(BIN)/mpirun -n $(RANKS) $(BIN)/python main.py
PAPER_CARDS := lambda5 lambda10 distributions

.PHONY: run paper plateau test validate lint docs bench

run: $(READY)
	$(HPCSIM) inputs/lambda10.yaml
	$(BIN)/python main.py plot results/lambda10.h5 --kind kappa

paper: $(READY)
	for card in $(PAPER_CARDS); do $(HPCSIM) inputs/$$card.yaml || exit; done
	$(BIN)/python postprocess/paper.py --statements $(PAPER_CARDS:%=results/%.h5)

plateau: $(READY)
	$(HPCSIM) inputs/plateau.yaml
	$(HPCSIM) inputs/plateau-half-step.yaml
	$(BIN)/python main.py plot results/plateau.h5 --kind flow-curve --output figures/plateau

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2

validate: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 -m validation

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	$(BIN)/mkdocs build --strict

bench: $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks

$(READY): pyproject.toml
	@if [ -e $(VENV)/modules ]; then \
	    echo "$(VENV) is built on the site's MPI. Use 'make VENV=.venv-local ...'." >&2; exit 2; fi
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[mpich,test,lint]'
	$(BIN)/python -m compileall -q hpcsim
	touch $@
