#!/usr/bin/env bash
# Trains and evaluates a small model on the built-in figures. Usage: scripts/demo.sh [TRAINING OPTIONS]
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/install.sh detect,video,web
.venv/bin/python train.py experiment=demo run_dir=runs/demo trainer.max_hours=0.075 "$@"
.venv/bin/python evaluate.py checkpoint=runs/demo 'metrics=[ssim,l1]'
.venv/bin/python scripts/write_examples.py runs/examples
echo "Samples from the course of training: runs/demo/samples"
echo "Files to try the model on: runs/examples. The page: .venv/bin/gpa serve runs/demo"
