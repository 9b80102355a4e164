#!/bin/sh
# Installs the last commit into a clean environment outside the checkout, in each way named, and uses it there.
# Usage, from the checkout: install.sh PYTHON wheel|sdist|git...
set -eu
python=$(realpath -s "$1")
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git clone --quiet . "$scratch/source"
cd "$scratch"
unset PYTHONPATH
"$python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
for way in "$@"; do
    case $way in
        wheel) from=$(echo dist/*.whl) ;;
        sdist) from=$(echo dist/*.tar.gz) ;;
        git) from="git+file://$scratch/source" ;;
    esac
    "$python" -m venv "env-$way"
    "env-$way/bin/pip" install --quiet --no-cache-dir "$from"
    "env-$way/bin/pdeloop" run paper
    "env-$way/bin/pdeloop" firmware coupled4 --board host --output "firmware-$way" >/dev/null
    make --silent -C "firmware-$way"
    "env-$way/bin/pdeloop" fmu coupled4 --role plant --output "$way.fmu" >/dev/null
    echo "$way: works"
done
