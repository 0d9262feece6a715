#!/usr/bin/env bash
# Installs the project into .venv, with CHOLMOD where that is possible.
# Usage: scripts/setup.sh [EXTRA,...]    PYTHON names the interpreter (3.11 or later).
set -euo pipefail
cd "$(dirname "$0")/.."

extras=${1:-}
packages=(libsuitesparse-dev libopenblas0-pthread build-essential)
# The tests open the reports in a browser. Ubuntu has no package of that name.
if [[ $extras == *dev* ]] && grep -qs '^ID=debian' /etc/os-release; then packages+=(chromium); fi

say() { echo "setup: $*" >&2; }

missing_packages() {
    for package in "${packages[@]}"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            echo "$package"
    done
}

install_system_packages() {
    if ! command -v apt-get >/dev/null; then
        say "CHOLMOD needs SuiteSparse's headers and an optimised BLAS (Homebrew: brew install"
        say "suite-sparse; Fedora: sudo dnf install suitesparse-devel openblas)."
        return
    fi
    local missing as_root=()
    missing=$(missing_packages | xargs)
    [ -n "$missing" ] || return 0
    [ "$(id -u)" = 0 ] || as_root=(sudo -n)
    if "${as_root[@]}" true 2>/dev/null; then
        say "installing the system packages $missing"
        # shellcheck disable=SC2086
        "${as_root[@]}" apt-get -qq update &&
            "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq install \
                --no-install-recommends $missing >/dev/null && return
    fi
    say "for CHOLMOD and all tests, run this line and then 'make setup':"
    say "    sudo apt-get install $missing"
}

install() { .venv/bin/python -m pip install --quiet --disable-pip-version-check --editable "$1"; }

install_system_packages
if [ ! -x .venv/bin/pip ]; then
    say "making a virtual environment in .venv"
    "${PYTHON:-python3}" -m venv .venv
fi
say "installing cofactor into .venv"
if ! install ".[cholmod${extras:+,$extras}]" >.venv/setup.log 2>&1; then
    install ".${extras:+[$extras]}"
    say "scikit-sparse did not build (see .venv/setup.log); going on with SciPy's slower solver"
fi
# As pip does for a wheel, so that no process has to compile the source again.
.venv/bin/python -m compileall -q src
