#!/usr/bin/env bash
# Runs a command with PYTHON set to the newest that conda-forge has Numba for, and with its
# SuiteSparse to build against. It needs micromamba.
# Usage: scripts/with_newest.sh COMMAND...
set -euo pipefail
prefix=$(mktemp -d)
trap 'rm -rf "$prefix"' EXIT

micromamba create --quiet --yes --prefix "$prefix/env" --override-channels --channel conda-forge \
    python numba suitesparse
export PYTHON=$prefix/env/bin/python VERSIONS=newest
export SUITESPARSE_INCLUDE_DIR=$prefix/env/include/suitesparse SUITESPARSE_LIB_DIR=$prefix/env/lib
export CPATH=$SUITESPARSE_INCLUDE_DIR LDFLAGS="-L$prefix/env/lib -Wl,-rpath,$prefix/env/lib"
export PIP_NO_CACHE_DIR=1  # A wheel from the cache would be linked to another SuiteSparse.
"$@"
