"""`gpa study make` and `gpa study score`."""

import argparse
from pathlib import Path

from gpa.cli.arguments import number
from gpa.errors import UserError
from gpa.output_folder import output_file
from gpa.plain_text import as_columns, as_csv, printable
from gpa.study.making import Design, make_study
from gpa.study.rates import PASS_MARK, RATES_HEADER, read_answers, read_key, score_study


def main() -> None:
    parser = argparse.ArgumentParser("gpa study")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    make = commands.add_parser("make", help="write a folder for participants, and its key beside it")
    make.set_defaults(run=_make)
    make.add_argument("--real", type=Path, required=True, metavar="DIR", help="real images")
    make.add_argument("--method", action="append", required=True, metavar="NAME=DIR", help="outputs; repeat for each")
    make.add_argument("-o", "--out", type=Path, required=True, metavar="STUDY")
    make.add_argument("--key", type=Path, metavar="FILE", help="by default STUDY.key.json")
    make.add_argument(
        "--images", type=number(int, 1, 5000), default=55, help="real, and generated, for each method (55)"
    )
    make.add_argument("--golden", type=number(int, 0, 5000), default=45, help="questions with a plain answer (45)")
    make.add_argument("--seconds", type=number(float, 0.1, 600), default=4.0, help="for which an image shows (4)")
    make.add_argument("--seed", type=number(int, 0, 2**32), default=0, help="chooses the images (0)")

    score = commands.add_parser("score", help="print R2G and G2R from the answers")
    score.set_defaults(run=_score)
    score.add_argument("key", type=Path, metavar="KEY", help="STUDY.key.json")
    score.add_argument("answers", type=Path, nargs="+", metavar="ANSWERS", help="CSV files, or folders of them")
    score.add_argument("--pass-mark", type=number(float, 0, 1), default=PASS_MARK, help="on the golden questions (0.6)")
    score.add_argument("-o", "--out", type=Path, metavar="CSV", help="also write the rates to this file")

    arguments = parser.parse_args()
    arguments.run(arguments)


def _make(arguments: argparse.Namespace) -> None:
    methods: dict[str, Path] = {}
    for text in arguments.method:
        name, _, folder = (Path(text).name, "", text) if "=" not in text or Path(text).is_dir() else text.partition("=")
        if not name or name in methods:
            raise UserError(f"--method {text} has no name of its own. Write it as NAME=DIR.")
        methods[name] = Path(folder).expanduser()
    out = arguments.out.resolve()
    key_path = arguments.key or out.with_name(f"{out.name}.key.json")
    design = Design(arguments.images, arguments.golden, arguments.seconds, arguments.seed)
    key = make_study(arguments.real, methods, arguments.out, key_path, design)
    print(f"Hand out {arguments.out}: {len(key.methods)} sets of {len(key.tasks) // len(key.methods)} images.")
    for set_number, method in enumerate(key.methods, 1):
        print(printable(f"Participants for {method} open {(out / 'index.html').as_uri()}?set={set_number}"))
    print(f"Keep {key_path} to yourself.")


def _score(arguments: argparse.Namespace) -> None:
    key = read_key(arguments.key)
    outputs = arguments.out and output_file(arguments.out, f"rates of the study {key.study}")
    outcome = score_study(key, read_answers(arguments.answers, key), arguments.pass_mark)
    for name in outcome.left_out:
        golden = outcome.golden[name]
        print(printable(f"Left out {name}: {golden.count} of {golden.of} golden answers right."))
    print(f"{len(outcome.golden) - len(outcome.left_out)} of {len(outcome.golden)} participants count.")
    lines = ([name, *map(str, rates)] for name, rates in outcome.rates.items())
    print(as_columns([["method", "R2G [95 % interval]", "G2R [95 % interval]"], *lines]))
    if arguments.out:
        rows = (
            [name, *(x for rate in rates for x in (rate.value, *(rate.interval or (None, None)), rate.of))]
            for name, rates in outcome.rates.items()
        )
        outputs.write(arguments.out, as_csv([RATES_HEADER, *rows]))
