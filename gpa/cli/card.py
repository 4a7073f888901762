"""`gpa card`."""

import shlex
from pathlib import Path

from gpa.cli.arguments import model_parser
from gpa.evaluation.datasets import Dataset
from gpa.report.card import write_card


def main() -> None:
    parser = model_parser("card", "Write a model with its card, ready for a hub.")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--scores", type=Path, metavar="DIR", help="gpa evaluate's folder, if it is not the model's")
    parser.add_argument("--data", default="", metavar="NAME", help="the training data, if gpa does not recognise it")
    parser.add_argument("--terms", metavar="TEXT", help="that data's terms of use")
    arguments = parser.parse_args()
    stated = Dataset(arguments.data, arguments.terms)
    card = write_card(arguments.model, arguments.out, arguments.allow, arguments.scores, stated)
    print(f"Read {card}. To share the model: hf upload USER/REPOSITORY {shlex.quote(str(arguments.out))}")
