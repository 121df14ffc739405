# shellcheck shell=bash
# Installs the programs that the tests and linters need, if they are missing. Sourced.

TOOLS_DIR=${XDG_CACHE_HOME:-$HOME/.cache}/frappe-test-tools
export PATH=$PATH:$TOOLS_DIR/bin:/usr/sbin:/sbin

from_debian() {
  [[ $1 != - ]] && ((EUID == 0)) && command -v apt-get >/dev/null && apt-get -qq update &&
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "$1"
}

from_conda() { # PACKAGE PROGRAM
  [[ $1 != - ]] && command -v micromamba >/dev/null && mkdir -p "$TOOLS_DIR/bin" &&
    micromamba create -y -q -p "$TOOLS_DIR/$1" -c conda-forge "$1" &&
    ln -sf "../$1/bin/$2" "$TOOLS_DIR/bin/"
}

# For a package that would start a daemon if it were installed.
unpack_debian() { # PACKAGE PROGRAM
  local dir=$TOOLS_DIR/debian-$1
  command -v apt-get >/dev/null && mkdir -p "$dir" "$TOOLS_DIR/bin" && { ((EUID != 0)) || apt-get -qq update; } &&
    (cd "$dir" && apt-get -qq -o APT::Sandbox::User=root download "$1" && dpkg -x ./*.deb . && rm ./*.deb) &&
    ln -sf "../debian-$1/usr/bin/$2" "$TOOLS_DIR/bin/"
}

from_homebrew() { [[ $1 != - ]] && command -v brew >/dev/null && brew install --quiet "$1"; }

# provide PROGRAM DEBIAN-PACKAGE CONDA-PACKAGE HOMEBREW-FORMULA, with - where there is none
provide() {
  command -v "$1" >/dev/null && return
  echo "installing $1" >&2
  { from_debian "$2" || from_conda "$3" "$1" || from_homebrew "$4"; } >/dev/null && command -v "$1" >/dev/null
}

PYTHON_DIR=${CARGO_TARGET_DIR:-$PWD/target}/python

# Makes a virtual environment in PYTHON_DIR with all that the Python tests and linters need.
provide_python() {
  local requirements=tests/python/requirements.txt
  cmp -s $requirements "$PYTHON_DIR/requirements.txt" && "$PYTHON_DIR/bin/python" -c '' && return
  echo "installing the Python packages in $requirements" >&2
  provide python3 python3 python python || return
  python3 -c 'import ensurepip' 2>/dev/null || from_debian python3-venv >/dev/null || return
  python3 -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed")' &&
    python3 -m venv --clear "$PYTHON_DIR" &&
    "$PYTHON_DIR/bin/pip" install --quiet --disable-pip-version-check --requirement $requirements &&
    cp $requirements "$PYTHON_DIR/"
}

# The same, with the SDK as a user gets it: from a wheel.
install_python_sdk() {
  [[ -z ${has_python_sdk:-} ]] || return 0
  provide_python && "$PYTHON_DIR/bin/pip" install --quiet --disable-pip-version-check \
    --no-deps --no-build-isolation --force-reinstall sidecar/sdk/python && has_python_sdk=true
}

# As in the examples' Dockerfiles. With other settings, Go would compile every package a second time for the images.
export CGO_ENABLED=0
[[ ${GOFLAGS:-} == *-trimpath* ]] || export GOFLAGS="${GOFLAGS:-} -trimpath"

# Go fetches the newer toolchain that a module asks for. Debian's is too old to do so.
provide_go() { provide go - go go; }

# Installs the npm workspace's packages, and compiles its TypeScript.
provide_node() {
  [[ -z ${has_node:-} ]] || return 0
  { provide node - nodejs node && provide npm - nodejs node; } || return
  if ! cmp -s package-lock.json node_modules/.installed-lock; then
    echo "installing the packages in package-lock.json" >&2
    npm ci --silent --no-audit --no-fund && cp package-lock.json node_modules/.installed-lock || return
  fi
  npm run --silent build && has_node=true
}

# Microsoft's emulator of Azure Blob. It is large, so it stays out of the npm workspace.
provide_azurite() {
  local dir=$TOOLS_DIR/azurite
  { provide node - nodejs node && provide npm - nodejs node; } || return
  cmp -s tests/azurite/package-lock.json "$dir/installed-lock" && return
  echo "installing azurite" >&2
  mkdir -p "$dir" "$TOOLS_DIR/bin" && cp tests/azurite/package{,-lock}.json "$dir/" &&
    npm ci --prefix "$dir" --silent --no-audit --no-fund --ignore-scripts &&
    ln -sf ../azurite/node_modules/.bin/azurite-blob "$TOOLS_DIR/bin/" &&
    cp tests/azurite/package-lock.json "$dir/installed-lock"
}
