#!/usr/bin/env bash
# Runs the tests with each dependency at the lowest version that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-python3}" -m venv "$scratch/env"
"$scratch/env/bin/python" - >"$scratch/lowest.txt" <<'END'
import tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for requirement in project["dependencies"] + sum((project["optional-dependencies"][name] for name in ("cluster", "gis")), []):
    print(requirement.split(",")[0].replace(">=", "=="))
END
"$scratch/env/bin/pip" install --quiet --constraint "$scratch/lowest.txt" --editable ".[dev]"
NUMBA_CACHE_DIR="$scratch/kernels" "$scratch/env/bin/pytest" -q -n auto "$@"
