"""Hands `gpa COMMAND ...` to that command's module."""

import importlib
import sys

from gpa import __version__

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
    usage = "usage: gpa COMMAND [--help] ...\n\n" + "\n".join(f"  {name:<10}{job}" for name, job in _COMMANDS.items())
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in ("-h", "--help"):
        print(usage)
    elif command == "--version":
        print(__version__)
    elif command in _COMMANDS:
        sys.argv[:2] = [f"gpa {command}"]
        importlib.import_module(f"gpa.cli.{command}").main()
    else:
        sys.exit(f"error: gpa has no command {command!r}.\n{usage}")
