#!/usr/bin/env bash
# Installs, then runs ruff, mypy and pytest. Usage: scripts/test.sh [PYTEST OPTIONS]
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/install.sh dev
unset PYTHONDONTWRITEBYTECODE  # or each process that a test starts would compile torch from source
.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/mypy &
types=$!
OMP_NUM_THREADS=1 .venv/bin/pytest --numprocesses auto --maxprocesses 8 --dist worksteal "$@"
wait $types
