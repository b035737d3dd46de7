#!/usr/bin/env bash
# Runs the tests with every direct dependency at the lower bound that pyproject.toml states.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python3 -m venv "$scratch"
"$scratch/bin/pip" install --quiet uv
"$scratch/bin/uv" pip install --quiet --python "$scratch" --compile-bytecode --resolution lowest-direct --editable ".[test]"
"$scratch/bin/pytest" -n 2 "$@"
