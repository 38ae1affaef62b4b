#!/usr/bin/env bash
# Builds a manylinux_2_28 wheel for each Python into wheelhouse/, and tests it as a user gets it.
# The compiler, the old C library and the interpreters are conda-forge's. Usage: wheels.sh [3.N ...]
set -euo pipefail
cd "$(dirname "$0")/.."
source tools/environments.sh
work=$PWD/build/wheels
platform=manylinux_2_28_x86_64

environment "$work/tools" gxx_linux-64=14 sysroot_linux-64=2.28 ccache cmake ninja python pip
"$work/tools/bin/python" -m pip install -q auditwheel patchelf

build() (
  # Only the bindings differ from one Python to the next, so the cache serves the rest.
  export PATH=$work/tools/bin:$PATH CCACHE_DIR=$work/cache CXX=x86_64-conda-linux-gnu-g++
  rm -rf "$work/raw" "$work/cmake"
  "$1" -m pip wheel -q --no-deps -w "$work/raw" -Cbuild-dir="$work/cmake" \
    -Ccmake.define.PSPLIT_STATIC_RUNTIME=ON -Ccmake.define.CMAKE_CXX_COMPILER_LAUNCHER=ccache .
  LD_LIBRARY_PATH=$work/tools/lib auditwheel repair --plat $platform --only-plat -w wheelhouse \
    "$work"/raw/*.whl 2>&1 | tail -1
)

try() (
  python=$1 wheel=$PWD/$2 outside=$(mktemp -d)
  trap 'rm -rf "$outside"' EXIT
  cp -r bench tests pyproject.toml "$outside"
  cd "$outside"
  "$python" -m venv venv
  # With only the new environment on the path, there is no compiler.
  alone() { env -u PYTHONPATH PATH="$outside/venv/bin" "$@"; }
  alone pip install -q --only-binary :all: "$wheel"
  # The demo runs on glibc 2.28. NumPy needs a C++ library that does too.
  old=$work/tools/x86_64-conda-linux-gnu/sysroot/lib64
  alone "$old/ld-2.28.so" --library-path "$old:${python%/bin/*}/lib:$work/tools/lib" \
    venv/bin/python -m psplit > /dev/null
  # Some of what CVXPY and PyTorch depend on has no wheel for 3.15.
  extras=dask,jax,pandas,plot,sklearn
  [[ $wheel == *-cp315-* ]] || extras+=,cvxpy,torch
  alone pip install -q --only-binary :all: "$wheel[$extras]" pytest hypothesis
  alone pytest -q -p no:cacheprovider @tests/quick.txt tests/test_layers.py | tail -15
)

for version in ${@:-3.10 3.11 3.12 3.13 3.14 3.15}; do
  echo "Python $version"
  environment "$work/$version" "python=$version" pip
  rm -f wheelhouse/*-cp"${version/./}"-*
  build "$work/$version/bin/python"
  try "$work/$version/bin/python" wheelhouse/*-cp"${version/./}"-*
done
