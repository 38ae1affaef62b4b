# Each target makes the environment that it needs, and rebuilds when a source has changed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find csrc src -type f ! -name '*.pyc' ! -name '*.so')
CPP := $(shell find csrc src -name '*.cpp' -o -name '*.hpp' -o -name '*.h')
# Further options for the build, such as BUILD=-Ccmake.define.PSPLIT_OPENMP=OFF.
BUILD ?=

.PHONY: run test test-layers test-libraries docs lint format bench sanitize portable oldest clang aarch64 windows wheel clean

run: $(VENV)/.built
	$(BIN)/python -m psplit

test: $(VENV)/.built $(VENV)/.extra-test
	$(BIN)/python -m pytest $(TESTS)

# The checks of the layers, which `test` skips without PyTorch and JAX. For PyTorch's CPU build, set
# PIP_EXTRA_INDEX_URL to its index.
TORCH ?= torch==2.13.0
test-layers: $(VENV)/.built $(VENV)/.extra-test
	$(BIN)/pip install -q "$(TORCH)" jax
	$(BIN)/python -m pytest -k "layers or torch or jax or learn_forecast or derivatives.md"

# The libraries that call CVXPY. skfolio's own dependencies would put an older CVXPY over this one.
$(VENV)/.libraries: | $(VENV)/.built
	$(BIN)/pip install -q cvxportfolio plotly riskfolio-lib
	$(BIN)/pip install -q --no-deps skfolio
	touch $@

test-libraries: $(VENV)/.built $(VENV)/.extra-test $(VENV)/.libraries
	$(BIN)/python -m pytest -k libraries

# The site, in build/docs. Any warning fails it, as does a link within it that leads nowhere.
docs: $(VENV)/.built $(VENV)/.extra-docs
	$(BIN)/sphinx-build -q -W --keep-going -E -d build/doctrees docs build/docs

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@$(BIN)/clang-format --dry-run --Werror $(CPP)

format: $(VENV)/.extra-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	@$(BIN)/clang-format -i $(CPP)

bench: $(VENV)/.built $(VENV)/.extra-bench $(VENV)/.libraries
	$(BIN)/python -m bench $(ONLY)

# Python itself is not instrumented, so the runtime is preloaded and its leaks are not ours.
sanitize:
	$(MAKE) VENV=.venv-sanitize BUILD=-Ccmake.define.PSPLIT_SANITIZE=ON .venv-sanitize/.built .venv-sanitize/.extra-test
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	.venv-sanitize/bin/python -m pytest --capture=sys -m "not resources" $(TESTS)

portable:
	$(MAKE) VENV=.venv-portable BUILD="-Ccmake.define.PSPLIT_OPENMP=OFF -Ccmake.define.PSPLIT_SIMD=OFF" test

# Builds and tests with every declared floor. Tests that need a peer which is not installed are left out.
oldest:
	$(PYTHON) -m venv .venv-oldest
	mkdir -p build/oldest
	$(PYTHON) .ci/floors.py build > build/oldest/build.txt
	$(PYTHON) .ci/floors.py run > build/oldest/run.txt
	.venv-oldest/bin/pip install -q -r build/oldest/build.txt -r build/oldest/run.txt cmake ninja pytest
	PATH="$(abspath .venv-oldest/bin):$$PATH" pip install -q --no-build-isolation --no-deps --force-reinstall -Cbuild-dir=build/oldest/cmake .
	.venv-oldest/bin/python -m pytest $(TESTS)

# The newest Clang that is installed. On Debian: apt install clang-N libomp-N-dev.
CLANG ?= $(shell ls /usr/bin/clang++-[0-9]* | sort -V | tail -1)
clang:
	CXX=$(CLANG) $(MAKE) VENV=.venv-clang BUILD=-Ccmake.define.PSPLIT_WERROR=ON test

# These three need micromamba, and each script says what else.
wheel:
	tools/wheels.sh $(PYTHONS)

aarch64 windows:
	tools/cross.sh $@

clean:
	rm -rf .venv .venv-* build wheelhouse

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --upgrade pip

$(VENV)/.built: $(SOURCES) | $(BIN)/python
	rm -rf build/$(VENV)/wheel
	@mkdir -p build/$(VENV); echo "Compiling the core, which takes a minute or two the first time"
	@$(BIN)/pip wheel -v --no-deps -w build/$(VENV)/wheel -Cbuild-dir=build/$(VENV)/cmake $(BUILD) . 2>&1 \
	  | tee build/$(VENV)/log | grep --line-buffered -E '\[ *[0-9]+(/[0-9]+|%)\] '; \
	  ls build/$(VENV)/wheel/*.whl || { cat build/$(VENV)/log; exit 1; }
	$(BIN)/pip install -q --force-reinstall --no-deps build/$(VENV)/wheel/*.whl
	$(BIN)/pip install -q build/$(VENV)/wheel/*.whl
	touch $@

$(VENV)/.extra-%: pyproject.toml | $(VENV)/.built
	$(BIN)/pip install -q "$$(ls build/$(VENV)/wheel/*.whl)[$*]"
	touch $@
