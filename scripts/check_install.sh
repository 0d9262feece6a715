#!/usr/bin/env bash
# Installs the package into clean environments outside the checkout, and runs the main jobs there.
# Usage: scripts/check_install.sh [wheel|sdist|git][:EXTRA,...]...    PYTHON names the interpreter.
# VERSIONS=lowest takes the declared lower bounds. VERSIONS=newest goes past the bound on
# scikit-sparse, which needs a recent SuiteSparse.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$root/.venv/bin/python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
touch pins.txt
[ "${VERSIONS:-}" != lowest ] || "$root/.venv/bin/python" "$root/scripts/lower_bounds.py" >pins.txt
install() { env/bin/pip install --quiet --disable-pip-version-check --constraint pins.txt "$@"; }

for way in "${@:-wheel}"; do
    IFS=: read -r kind extras <<<"$way"
    case $kind in
        wheel) url=file://$(echo "$work"/dist/*.whl) ;;
        sdist) url=file://$(echo "$work"/dist/*.tar.gz) ;;
        git) url=git+file://localhost$root ;;
        *) echo "unknown way to install: $way" >&2; exit 2 ;;
    esac
    "${PYTHON:-python3}" -m venv --clear env
    asked=$extras
    if [[ ${VERSIONS:-} = newest && $extras = *cholmod* ]]; then
        install scikit-sparse
        asked=$(tr , '\n' <<<"$extras" | sed /cholmod/d | paste -sd,)
    fi
    install "cofactor${asked:+[$asked]} @ $url"
    test -f env/lib/*/site-packages/cofactor/py.typed
    env/bin/cofactor --version >/dev/null
    # shellcheck disable=SC2086
    env/bin/python "$root/scripts/main_jobs.py" ${extras//,/ }
    [ -z "${VERSIONS:-}" ] || env/bin/pip freeze --exclude cofactor | xargs
    echo "$way works, on $(env/bin/python --version)"
done
