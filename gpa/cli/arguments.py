"""What several commands tell argparse."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T", int, float)


def number(kind: Callable[[str], T], low: T, high: T) -> Callable[[str], T]:
    def parse(text: str) -> T:
        with suppress(ValueError):
            if low <= (value := kind(text)) <= high:
                return value
        raise argparse.ArgumentTypeError(f"{text} is not a {'whole ' * (kind is int)}number from {low} to {high}")

    return parse


def add_detector_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto is CUDA when present")
    parser.add_argument(
        "--detector", choices=("auto", "mediapipe", "rcnn"), default="auto", help="auto is MediaPipe if installed"
    )
    parser.add_argument(
        "--detector-weights", type=Path, metavar="FILE", help="a .task or .pth file, instead of a download"
    )


def model_parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"gpa {command}", description=description)
    parser.add_argument("model", type=Path, metavar="MODEL", help="a run, a .safetensors file or hf://USER/REPOSITORY")
    add_allow_option(parser)
    return parser


def add_allow_option(parser: argparse.ArgumentParser) -> None:
    meaning = "a class of your own that the model may import, such as pkg.Layer"
    parser.add_argument("--allow", action="append", default=[], metavar="CLASS", help=meaning)
