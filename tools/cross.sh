#!/usr/bin/env bash
# Cross-compiles the core with warnings as errors, and runs tests under an emulator. On Debian:
#   cross.sh aarch64    apt install g++-aarch64-linux-gnu qemu-user
#   cross.sh windows    apt install g++-mingw-w64-x86-64-posix wine wine64
set -euo pipefail
cd "$(dirname "$0")/.."
source tools/environments.sh
work=$PWD/build/$1
target=$work/target site=$work/site
version=3.11

case $1 in
  aarch64)
    conda=linux-aarch64 tag=manylinux_2_28_aarch64 module=_core.so
    numerics=(numpy scipy)
    options=(-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64
      -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DPython_INCLUDE_DIR="$target/include/python$version")
    # On the emulator's default processor, NumPy's own products of float32 are wrong.
    python=(qemu-aarch64 -cpu neoverse-n1 -L /usr/aarch64-linux-gnu "$target/bin/python")
    ;;
  windows)
    conda=win-64 tag=win_amd64 module=_core.pyd
    numerics=("numpy<2" "scipy<1.14") # later ones call functions that Wine 8 lacks
    options=(-DCMAKE_SYSTEM_NAME=Windows -DCMAKE_SYSTEM_PROCESSOR=AMD64
      -DCMAKE_CXX_COMPILER=x86_64-w64-mingw32-g++-posix -DPython_INCLUDE_DIR="$target/include"
      -DPython_LIBRARY="$target/libs/python${version/./}.lib")
    export WINEPREFIX=$work/wine WINEDEBUG=-all WINEPATH=$target/Library/bin
    python=(wine "$target/python.exe")
    ;;
  *) echo "Usage: cross.sh aarch64|windows" >&2; exit 2 ;;
esac

environment "$work/tools" "python=$version" pip cmake ninja
environment "$target" --platform $conda "python=$version"
export PATH=$work/tools/bin:$PATH
pip install -q pybind11 cmeel-eigen
cmake -S . -B "$work/cmake" -G Ninja -DCMAKE_BUILD_TYPE=Release -DPSPLIT_WERROR=ON \
  -DPython_EXECUTABLE="$work/tools/bin/python" -Dpybind11_DIR="$(python -m pybind11 --cmakedir)" \
  -DPYBIND11_USE_CROSSCOMPILING=ON "${options[@]}"
cmake --build "$work/cmake" --parallel "$(nproc)"

[ -d "$site" ] || pip install -q --target "$site" --only-binary :all: --platform $tag \
  --platform "${tag/_2_28/2014}" "${numerics[@]}" threadpoolctl tqdm colorama pytest hypothesis
rm -rf "$site/psplit"
cp -r src/psplit "$site"
rm -f "$site"/psplit/*.so
cp "$work"/cmake/_core*."${module#*.}" "$site/psplit/$module"
# Under Wine, Python takes pipes for its streams, but not files.
true | PYTHONPATH=$site "${python[@]}" -m pytest -q -p no:cacheprovider \
  tests/test_{operators,linops,cones,spectral,piecewise_linear,solve,newton,graph_form,qp}.py 2>&1 | cat
