#!/usr/bin/env bash
# Runs the GPU's tests, then the benchmarks, with no dataset and no download. Usage: scripts/test_gpu.sh [PYTEST OPTIONS]
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/pytest ] || scripts/install.sh dev
.venv/bin/python -c 'import sys, torch; sys.exit(None if torch.cuda.is_available() else "error: torch sees no CUDA device.")'
export GPA_OFFLINE=1
status=0
GPA_TEST_DEVICE=cuda .venv/bin/pytest -m gpu --numprocesses 4 "$@" || status=$?
.venv/bin/python scripts/benchmarks/attention.py --parts smooth --only triton torch sdpa --max-seconds 20 || status=$?
.venv/bin/gpa doctor experiment=pivot perceptual=pyramid data.root=builtin:figures || status=$?
exit $status
