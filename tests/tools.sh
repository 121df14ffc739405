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
