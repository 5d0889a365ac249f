#!/usr/bin/env bash
# Installs a wheel, then the committed code by its git URL, each in a clean environment outside the
# checkout, and runs the demo there.
set -euo pipefail
python="$1"
checkout="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"

"$checkout/.venv/bin/python" -m build --wheel --outdir . "$checkout" >build.log
wheel="$(echo "$work"/*.whl)"
size="$(wc -c <"$wheel")"
echo "The wheel has $size bytes."
[ "$size" -lt 15000000 ]
"$python" -m zipfile --list "$wheel" >contents
grep -q '^xdef/py.typed' contents

for source in "$wheel" "git+file://$checkout"; do
    rm -rf env xdef-demo
    "$python" -m venv env
    env/bin/pip install --quiet --no-compile --constraint "$checkout/constraints.txt" "$source"
    time env/bin/xdef demo
    [ -s xdef-demo/era5-mean-and-spread.png ]
    [ -s xdef-demo/era5-plume.png ]
done
echo "Both installations ran the demo."
