#!/usr/bin/env bash
# Installs a wheel, and then a git URL, each into a fresh environment, and runs the quickstart in an empty folder.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT

install() {
  "${PYTHON:-python3}" -m venv "$scratch/$1"
  "$scratch/$1/bin/pip" install --quiet "$2"
}

quickstart() {
  mkdir "$scratch/$1-run"
  cd "$scratch/$1-run"
  "$scratch/$1/bin/fem-epi" example quickstart
  "$scratch/$1/bin/fem-epi" run quickstart.toml --out result
  test -s result/fields.pvd -a -s result/pictures/map.png
}

install git "git+file://$root"
quickstart git

"$scratch/git/bin/pip" wheel --quiet --no-deps --wheel-dir "$scratch" "$root"
install wheel "$scratch"/fem_epi-*.whl
package=$(echo "$scratch"/wheel/lib/python*/site-packages/fem_epi)
test -f "$package/py.typed"
# Permissions do not stop root, but a file where each cache folder would go does.
find "$package" -name __pycache__ -prune -exec rm -r {} \; -exec touch {} \;
chmod -R a-w "$package"
export XDG_CACHE_HOME="$scratch/cache"
quickstart wheel
test -n "$(find "$XDG_CACHE_HOME" -name '*.nbc')"
echo "Both installs work, and a read-only one keeps its compiled loops in the user's cache."
