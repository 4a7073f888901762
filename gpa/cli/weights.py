"""`gpa weights`."""

import argparse
import sys

from gpa.cli.hydra_app import compose_options
from gpa.downloads import DOWNLOADS, FOR_EVALUATION, Download, MissingWeights
from gpa.errors import UserError

_WORDS = "names from `gpa weights list`, or a run's options for what it and its evaluation need; by default all"


def main() -> None:
    parser = argparse.ArgumentParser("gpa weights", description="Fetch pretrained networks for use without a network.")
    actions = parser.add_subparsers(dest="action", required=True)
    for action, job in (("download", "fetch them into the cache"), ("list", "show which are in the cache")):
        actions.add_parser(action, help=job).add_argument("words", nargs="*", metavar="NAME_OR_OPTION", help=_WORDS)
    arguments = parser.parse_args()
    failures = []
    for download in _chosen(arguments.words):
        try:
            path = download.fetch() if arguments.action == "download" else download.cached()
        except MissingWeights as error:
            path = None
            failures.append(f"error: {error}")
        print(f"{download.name:<17} {download.purpose:<42} {path or 'missing'}", flush=True)
    sys.exit("\n".join(failures) or None)


def _chosen(words: list[str]) -> list[Download]:
    names = [word for word in words if "=" not in word]
    if unknown := [name for name in names if name not in DOWNLOADS]:
        raise UserError(f"There are no weights called {unknown[0]}. Choose among {', '.join(DOWNLOADS)}.")
    if options := [word for word in words if "=" in word]:
        perceptual = compose_options("train", options)["perceptual"]
        names += [*[perceptual["kind"]] * (not perceptual["weights"]), *FOR_EVALUATION]
    return [download for name, download in DOWNLOADS.items() if name in names or not words]
