# Makes a folder with these packages of conda-forge, unless it is there already.
environment() {
  command -v micromamba > /dev/null || { echo "This needs micromamba on the path" >&2; exit 1; }
  [ -d "$1/conda-meta" ] || micromamba create -q -y -p "$1" --override-channels -c conda-forge "${@:2}"
}
