PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-optimised lint docs check-docs check-gpu figures benchmarks

demo: .venv/.base
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadscope -m "not slow"

test-slow: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadscope -m slow

# Fusion can round one expression two ways, so formulas and ties are also tested as users compile them.
test-optimised: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadscope tests --optimised \
		-k "test_formulas or test_ties or test_zero_variance"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/zensical build --strict

check-docs: .venv/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 docs

# Its own environment: the CUDA compiler takes 1.2 GB, and would look for a card at every import.
check-gpu: .venv-gpu/.ready
	JAX_PLATFORMS=cpu .venv-gpu/bin/python benchmarks/gpu/check.py

.venv-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable ".[check-gpu]"
	touch $@

figures: .venv/.test
	for script in examples/reproduce_*.py examples/risk_aversion.py; do \
		$(BIN)/python $$script --output docs/figures || exit 1; \
	done

benchmarks: .venv/.benchmarks
	$(BIN)/python benchmarks/run_all.py --output docs/figures

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
