"""A model small enough to train in a test, and ways to run the commands."""

import json
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

from gpa.cli.main import main
from gpa.cli.train import compose_settings

ROOT = Path(__file__).parents[1]
TINY = (
    "model.height=32",
    "model.width=32",
    "model.channels=[8,8,8]",
    "attention.full_size=8",
    "trainer.batch_size=2",
    "trainer.precision=fp32",
    "validation.max_pairs=2",
)


def settings(*overrides):
    return compose_settings(overrides)


def gpa(*words):
    """Run the command in this process. Returns its error message or exit status, or None on success."""
    before, sys.argv = sys.argv, ["gpa", *map(str, words)]
    try:
        with patch("gpa.cli.train.tune_process"):  # flushing denormals would reach every later test
            main()
    except SystemExit as stop:
        return stop.code or None
    finally:
        sys.argv = before


def python(*words, cwd=ROOT, **options):
    return subprocess.run([sys.executable, *map(str, words)], cwd=cwd, capture_output=True, text=True, **options)


def read_log(run):
    return [json.loads(line) for line in (run / "log.jsonl").read_text().splitlines()]
