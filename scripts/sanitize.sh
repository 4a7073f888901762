#!/usr/bin/env bash
# Runs the native kernels' tests under AddressSanitizer and UBSan, on a copy. Needs Linux, g++ and scripts/test.sh's .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

python=$PWD/.venv/bin/python
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
git ls-files -z | xargs -0 cp --parents --no-dereference -t "$copy"
cd "$copy"

flags="-fsanitize=address,undefined -fno-sanitize-recover=all"
CFLAGS=$flags CXXFLAGS=$flags LDFLAGS=$flags "$python" setup.py --quiet build_ext --inplace
LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
    "$python" -m pytest --capture=sys -q -k "avx or portable" tests/attention tests/models/test_{convolution,fused}.py
