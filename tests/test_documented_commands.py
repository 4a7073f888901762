"""Every command that the README, the manual and the changelog show is accepted. None of them is run."""

import argparse
import importlib
import re
import shlex
import sys

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from gpa.cli.evaluate import _settings
from gpa.cli.hydra_app import compose_options, pasted
from gpa.cli.train import plan_command
from tests.runs import ROOT

COMMAND = re.compile(r"(?:^|\s)(?:gpa (?=[a-z])([a-z]+)|(train|evaluate)\.py)( .*)")


def commands_in(pages):
    """Each command of the pages' shell blocks, as its name and its words. Brackets around options are dropped."""
    found = set()
    for page in pages:
        for language, block in re.findall(r"```(\w*)\n(.*?)```", page.read_text().replace("\\\n", " "), re.DOTALL):
            for match in map(COMMAND.search, () if language else block.splitlines()):
                if match and not re.search("--help|--config-path", match[3]):
                    line = re.sub(r"(?<= )\[((?:[^][]|\[[^]]*\])*)\]", r"\1", match[3])
                    found.add((match[1] or match[2], *shlex.split(line, comments=True)))
    return sorted(found)


def last_job(words):
    """The words of a sweep's last job, or of the only one."""
    words = [pasted(word) for word in words if word != "-m"]
    return [
        f"{x.get_key_element()}={list(x.sweep_string_iterator())[-1]}" if x.is_sweep_override() else word
        for word, x in zip(words, OverridesParser.create().parse_overrides(words), strict=True)
    ]


class Parsed(Exception):
    pass


@pytest.mark.parametrize("command", commands_in([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=" ".join)
def test_a_documented_command_is_accepted(command, tmp_path, monkeypatch):
    name, *words = command
    monkeypatch.chdir(tmp_path)
    if name in ("train", "doctor"):
        plan_command([word for word in last_job(words) if not word.startswith("init_from=")])  # which opens its file
    elif name == "evaluate":
        monkeypatch.setattr("gpa.cli.evaluate.find_model", lambda path: path)
        _settings(compose_options("evaluate", words))
    else:
        parse = argparse.ArgumentParser.parse_args

        def parse_and_stop(parser):
            raise Parsed(parse(parser))

        monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
        monkeypatch.setattr(sys, "argv", [f"gpa {name}", *words])
        with pytest.raises(Parsed):
            importlib.import_module(f"gpa.cli.{name}").main()
