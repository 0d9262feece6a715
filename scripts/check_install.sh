#!/usr/bin/env bash
# Installs the package into clean environments outside the checkout, and runs the main jobs there.
# Usage: scripts/check_install.sh [wheel|sdist|git][:EXTRA,...]...    PYTHON names the interpreter.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$root/.venv/bin/python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
for way in "${@:-wheel}"; do
    IFS=: read -r kind extras <<<"$way"
    case $kind in
        wheel) url=file://$(echo "$work"/dist/*.whl) ;;
        sdist) url=file://$(echo "$work"/dist/*.tar.gz) ;;
        git) url=git+file://localhost$root ;;
        *) echo "unknown way to install: $way" >&2; exit 2 ;;
    esac
    "${PYTHON:-python3}" -m venv --clear env
    env/bin/pip install --quiet --disable-pip-version-check "cofactor${extras:+[$extras]} @ $url"
    test -f env/lib/*/site-packages/cofactor/py.typed
    env/bin/cofactor fit cylinder "$root/bench_data/tower.xyz" --report tower.html >fit.txt
    grep -q '^radius  *4.481' fit.txt
    env/bin/cofactor adjust "$root/bench_data/village.csv" >adjust.txt
    grep -q 'The global test passes' adjust.txt
    [[ $extras != *plot* ]] || grep -q '<img' tower.html
    [[ $extras != *cholmod* ]] || env/bin/cofactor info --json | grep '"sparse_backend": "cholmod"'
    [[ $extras != *formats* ]] || env/bin/cofactor fit cylinder "$root/bench_data/tower.xyz" --write out.laz >fit.txt
    echo "$way works, on $(env/bin/python --version)"
done
