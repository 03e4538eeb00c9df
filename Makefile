PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint .ci/constraints.txt $(PIP_OPTIONS)
STAMPS := .venv/.examples .venv/.dev .venv/.bench

# Written so that any old Python can run it.
IS_RECENT := import sys; sys.version_info >= (3, 10) or sys.exit("torch-biortho needs Python 3.10 \
	or later, and this is %d.%d. Name a newer one: make demo PYTHON=python3.12" % sys.version_info[:2])
# .venv was made in this place, its Python runs and has pip, and what we installed still imports.
VENV_WORKS = test -f .venv/pyvenv.cfg && (. $(BIN)/activate && test "$$VIRTUAL_ENV" -ef .venv) \
	&& $(BIN)/python -c '$(IS_RECENT)' \
	&& ($(BIN)/python -m pip --version || $(BIN)/python -m ensurepip) \
	$(if $(wildcard $(STAMPS)),&& $(BIN)/python -c 'import torch; import geoopt')

KERNELS := torch_biortho/geometry/csrc
# The last two flags each halve the time to build. Without inlining, a report names each function.
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-inline -O1

.PHONY: demo test test-torch-path test-sanitized lint bench always

demo: .venv/.examples
	$(BIN)/python examples/demo.py

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(TEST_OPTIONS) $(if $(DEVICE),--device $(DEVICE))

# Fails if the kernels did not build. Then runs the solver's tests without them.
test-torch-path: .venv/.dev
	TORCH_BIORTHO_KERNELS=baseline $(BIN)/python -c "import torch_biortho as tb; tb.kernels_in_use()"
	TORCH_BIORTHO_KERNELS=torch $(BIN)/python -m pytest -q -n 2 --dist worksteal $(TEST_OPTIONS) -m solver \
		--ignore tests/nn --ignore tests/shapes

# A failed build is no error to setup.py, so an older one must not be there to stand in for it.
build/sanitized-kernels: .venv/.torch Makefile setup.py $(wildcard $(KERNELS)/*)
	rm -rf $@
	CFLAGS="$(SANITIZERS)" CXXFLAGS="$(SANITIZERS)" $(BIN)/python setup.py --quiet build_ext \
		--build-temp build/sanitized-objects --build-lib $@

# Runs the kernels' own tests on a copy of the package that has only those builds.
test-sanitized: .venv/.dev build/sanitized-kernels
	rm -rf build/sanitized && mkdir build/sanitized
	cp -r conftest.py pyproject.toml tests torch_biortho build/sanitized
	rm -f build/sanitized/torch_biortho/geometry/*.so
	cp -r build/sanitized-kernels/torch_biortho build/sanitized
	cd build/sanitized && TORCH_BIORTHO_KERNELS=baseline ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest -q --capture=sys tests/kernels

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(if $(DEVICE),--device $(DEVICE))

# Checked on every run, but written only when .venv is made anew.
.venv/pyvenv.cfg: always
	@if ! ($(VENV_WORKS)) >/dev/null 2>&1; then \
		$(PYTHON) -c '$(IS_RECENT)' || exit 1; \
		if test -e .venv; then echo "== .venv is broken or was moved, so it is being replaced"; fi; \
		echo "== Creating .venv with $(PYTHON)"; \
		rm -rf .venv && $(PYTHON) -m venv .venv; \
	fi

# torch goes first, so that no other package picks its build.
.venv/.torch: .venv/pyvenv.cfg .ci/constraints.txt
	@echo "== Set-up, step 1 of 2: torch. The first time, this takes a minute or more."
	$(INSTALL) --requirement .ci/constraints.txt
	@touch $@

# One stamp for each extra.
$(STAMPS): .venv/.%: .venv/.torch setup.cfg setup.py $(wildcard $(KERNELS)/*)
	@echo "== Set-up, step 2 of 2: torch-biortho, its compiled kernels and the extra '$*'."
	$(INSTALL) --editable ".[$*]"
	@touch $@
