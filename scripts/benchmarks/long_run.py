"""Resident memory in the course of a small run with all three losses. Other words are training options."""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from measuring import print_table

from gpa.training.logger import read_log


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--run-dir", help="keep the run here")
    options, overrides = parser.parse_known_args()
    tenth, peaks = max(1, options.steps // 10), [0] * 10
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.run_dir or scratch
        words = ["experiment=pivot", "scale=small", "perceptual=pyramid", "data.root=builtin:figures", *overrides]
        words += [f"trainer.max_steps={options.steps}", f"run_dir={folder}"]
        process = subprocess.Popen([sys.executable, "-m", "gpa", "train", *words])
        while process.poll() is None:
            part = min(9, max((line["step"] for line in read_log(Path(folder))), default=0) // tenth)
            with suppress(psutil.NoSuchProcess):
                peaks[part] = max(peaks[part], psutil.Process(process.pid).memory_info().rss)
            time.sleep(0.5)
    print_table(["Up to step", "Peak MB"], ([str(n * tenth), f"{x / 1e6:.0f}"] for n, x in enumerate(peaks, 1)))
    sys.exit(process.returncode)


if __name__ == "__main__":
    main()
