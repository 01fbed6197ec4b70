PYTHON ?= python3
BIN := .venv/bin
# The folder with the data sets, for the benchmarks and experiments that need one.
DATA ?= data
# The folder with the simulation studies.
SIMULATIONS ?= simulations
# The folder with bracket.py and opamp.py.
SOLVERS ?= solvers
# More Hydra overrides, as in: make functions ARGS=sweep=joblib
ARGS ?=

.PHONY: train test test-slow test-slurm lint docs functions datasets stability parts bench bench-accuracy bench-deep bench-scale bench-studies bench-ablation bench-loop bench-bbob bench-solvers bench-robust bench-calibration bench-propagation bench-gpu

train: .venv/with-base
	$(BIN)/python train.py $(ARGS)

test: .venv/with-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow and not slurm'

test-slow: .venv/with-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# It needs root and Debian's slurm-wlm, which it starts on the loopback address.
test-slurm: .venv/with-dev
	$(BIN)/pytest -q -m slurm

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is written to site/. A broken link is an error.
docs: .venv/with-docs
	$(BIN)/mkdocs build --strict

functions datasets stability parts: .venv/with-base
	$(BIN)/python train.py experiment=$@ 'data_root=$(DATA)' $(ARGS)

bench: .venv/with-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/waiting.py

bench-accuracy: .venv/with-bench
	$(BIN)/python benchmarks/accuracy.py '$(DATA)' --plot outputs/accuracy.png
	$(BIN)/python benchmarks/small_problems.py '$(DATA)'

bench-deep: .venv/with-bench
	$(BIN)/python benchmarks/first_layers.py outputs/first_layers.png
	$(BIN)/python benchmarks/deep.py '$(SIMULATIONS)' '$(DATA)' $(ARGS)

bench-scale: .venv/with-base
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/ranks.py
	$(BIN)/python benchmarks/shares.py

bench-studies: .venv/with-bench
	$(BIN)/python benchmarks/studies.py '$(SIMULATIONS)'
	$(BIN)/python benchmarks/rough.py '$(SIMULATIONS)'
	$(BIN)/python benchmarks/honesty.py '$(SIMULATIONS)'
	$(BIN)/python benchmarks/bar_coverage.py
	$(BIN)/python benchmarks/gradients.py '$(SIMULATIONS)'

bench-ablation: .venv/with-base
	$(BIN)/python benchmarks/ablation.py '$(SIMULATIONS)' '$(DATA)' $(ARGS)

bench-loop: .venv/with-bench
	$(BIN)/python benchmarks/loop.py
	$(BIN)/python benchmarks/noisy_loop.py
	$(BIN)/python benchmarks/ask_speed.py

# Optuna's Gaussian process needs a newer Optuna than Hydra's sweeper takes, so it gets a folder of its own.
bench-bbob: .venv/with-bench
	$(BIN)/pip install --quiet --upgrade -c constraints.txt --target .venv/optuna 'optuna>=4.5' greenlet
	OMP_NUM_THREADS=1 PYTHONPATH=.venv/optuna $(BIN)/python benchmarks/bbob.py $(ARGS)

bench-solvers: .venv/with-bench
	$(BIN)/python benchmarks/solvers.py '$(SOLVERS)' $(ARGS)

bench-robust: .venv/with-base
	$(BIN)/python benchmarks/robust.py '$(SOLVERS)' $(ARGS)

bench-calibration: .venv/with-base
	$(BIN)/python benchmarks/calibration.py $(SOLVERS) $(ARGS)

bench-propagation: .venv/with-base
	$(BIN)/python benchmarks/noise.py
	$(BIN)/python benchmarks/propagation_memory.py
	$(BIN)/python benchmarks/propagation.py '$(SOLVERS)' $(ARGS)

bench-gpu: .venv/with-base
	$(BIN)/python benchmarks/gpu.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# .venv/with-NAME marks that the project is installed with that extra.
.venv/with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e '.$(if $(filter base,$*),,[$*])'
	touch $@
