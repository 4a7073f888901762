"""Hands `gpa COMMAND ...` to that command's module."""

import argparse
import importlib
import sys

from gpa import __version__
from gpa.cli.console import console

_COMMANDS = {
    "train": "train a model, or resume a run",
    "evaluate": "score a model, or any method's saved outputs",
    "doctor": "prove that a run would work on this machine, and say what it costs",
    "weights": "fetch pretrained networks beforehand",
    "data": "check a dataset, or import videos",
    "report": "make a page and tables of finished runs",
    "study": "make or score a human study",
    "morph": "draw a person in another pose",
    "animate": "drive a photo with a motion",
    "explain": "show where the output copies from",
    "serve": "try a model in the browser",
    "detect": "find keypoints in photos",
    "card": "write a model with its card, ready to share",
    "export": "write a model as ONNX",
}


def main() -> None:
    parser = argparse.ArgumentParser("gpa", usage="gpa COMMAND [--help] ...")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, job in _COMMANDS.items():
        commands.add_parser(name, help=job)
    command = parser.parse_args(sys.argv[1:2] or ["--help"]).command  # the command reads the rest itself
    sys.argv[:2] = [f"gpa {command}"]
    with console():
        importlib.import_module(f"gpa.cli.{command}").main()
