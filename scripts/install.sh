#!/usr/bin/env bash
# Makes .venv and installs gpa into it, editable. Usage: scripts/install.sh [EXTRAS]. PYTHON names the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
echo "Installing into .venv. The first time, PyTorch takes a few minutes."
.venv/bin/python -m pip install --quiet --no-compile --editable ".${1:+[$1]}"
