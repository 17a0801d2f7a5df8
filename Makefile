BIN := .venv/bin

.PHONY: demo test test-all check docs install

demo: install
	$(BIN)/pdmp-fem run pdmp_fem/study/starters/two-traits.toml -o demo.nc --overwrite
	$(BIN)/pdmp-fem plot demo.nc

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-all: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

check: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

install: .venv/installed

.venv/installed: pyproject.toml scripts/install.sh
	sh scripts/install.sh
	touch $@
