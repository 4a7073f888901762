"""Runs a function under Hydra, and words Hydra's complaints about the command line as remedies."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import gpa.configs
from gpa.cli.console import logging_to_console, report
from gpa.errors import UserError, first_line
from gpa.options import flatten, unknown_option
from gpa.processes.launching import is_launched

CONFIGS = gpa.configs.__name__  # importing it registers the resolvers that the configs use
_FOLDER_OPTIONS = {"train": "run_dir", "evaluate": "out"}


def run_app(config_name: str, job: Callable[[dict[str, Any]], Any], words: Sequence[str]) -> tuple[list, Path | None]:
    """Call `job` with the resolved options of each job that these words of a command line stand for.

    Returns the results of the jobs that ran in this process, and the sweep's folder if it was one.
    """
    results = []

    def task(config: DictConfig) -> None:
        try:
            with logging_to_console():  # a launcher may run this in a process of its own
                results.append(job(_with_hydras_folder(resolved(config), _FOLDER_OPTIONS[config_name])))
        except Exception as error:
            if is_launched():  # a process that went on to the next job would be out of step with the others
                raise SystemExit(report(error)) from error
            if in_sweep():
                print(report(error), file=sys.stderr)  # the sweep goes on, and fails at its end
            raise

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them
    # Hydra's parser wants the overrides in one piece, so a -m among them goes first.
    words = sorted(map(pasted, words), key=lambda word: word not in ("-m", "--multirun"))
    for place, word in enumerate(words[:-1]):
        if word in ("--config-path", "-cp"):  # Hydra would look for a relative one inside our package
            words[place + 1] = str(Path(words[place + 1]).absolute())
    sys.argv = [sys.argv[0], *words]
    with _explained(config_name):
        hydra.main(f"pkg://{CONFIGS}", config_name, version_base="1.3")(task)()
    sweep, SweepWatcher.folder = SweepWatcher.folder, None
    if not (results or sweep):
        sys.exit(0)  # Hydra has answered --cfg or --info, as it does --help
    return results, sweep


class SweepWatcher(Callback):
    """Hydra's callback that notes a sweep's folder, also when its jobs run elsewhere. app/quiet.yaml names it."""

    folder: Path | None = None

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        SweepWatcher.folder = Path(config.hydra.sweep.dir)


def compose_options(config_name: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The options that these words of a command line stand for."""
    with _explained(config_name), available_configs():
        return resolved(hydra.compose(config_name, [*map(pasted, overrides)]))


@contextmanager
def as_job(config_name: str, overrides: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yields the options that `run_app` would give its job for these words, with `HydraConfig` set as for that job."""
    with _explained(config_name), available_configs():
        config = hydra.compose(config_name, [*map(pasted, overrides)], return_hydra_config=True)
        config.hydra.runtime.output_dir = str(Path(config.hydra.run.dir).absolute())
        with patch.object(HydraConfig.instance(), "cfg", config):
            yield _with_hydras_folder(compose_options(config_name, overrides), _FOLDER_OPTIONS[config_name])


def available_configs() -> AbstractContextManager:
    """Makes the configs available to `hydra.compose`, unless a running job has already."""
    if GlobalHydra.instance().is_initialized():
        return nullcontext()
    return hydra.initialize_config_module(CONFIGS, version_base="1.3")


def resolved(config: DictConfig) -> dict[str, Any]:
    """The config as plain values. A run's record stays as it is, since it quotes a command with its interpolations."""
    record = {"record": OmegaConf.to_container(config.record)} if config.get("record") else {}
    rest = OmegaConf.masked_copy(config, [str(key) for key in config if key not in record]) if record else config
    return cast(dict[str, Any], OmegaConf.to_container(rest, resolve=True, throw_on_missing=True)) | record


def key_of(word: str) -> str:
    """The option or config group that a word of the command line sets."""
    return word.partition("=")[0].lstrip("+~")


def pasted(word: str) -> str:
    """A word of the command line, with its value quoted if that is a path which Hydra's grammar would misread.

    The folders of a sweep's jobs hold = and commas. Several paths that exist, with commas between, stay a sweep. ~ is
    the home folder also where no shell has read the word.
    """
    word = re.sub(r"(?<=[=,])~(?=/)", lambda _: str(Path.home()), word)
    key, _, value = word.partition("=")
    if word.startswith("-") or re.fullmatch(r"[\w./-]*|['\"\[{$].*", value, re.ASCII):
        return word
    for paths in ([value], re.split(r",(?=[^,]*/)", value)):
        if all(map(os.path.exists, paths)):
            break
    else:
        if "/" not in value:
            return word
        with suppress(HydraException):
            OverridesParser.create().parse_override(word)
            return word
        paths = [value]
    return f"{key}={','.join(QuotedString(path, Quote.single).with_quotes() for path in paths)}"


def _with_hydras_folder(options: dict[str, Any], option: str) -> dict[str, Any]:
    """The options, with hydra.run.dir as the command's folder if the user has set it."""
    config = HydraConfig.get()
    typed = "hydra.run.dir" in map(key_of, config.overrides.hydra)
    if typed and (in_sweep() or option in map(key_of, config.overrides.task)):
        raise UserError(f"{option} and hydra.run.dir both name a folder. Give one of them, and in a sweep {option}.")
    if in_sweep() or config.run.dir == "." or option in map(key_of, config.overrides.task):
        return options
    return options | {option: config.runtime.output_dir}


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


@contextmanager
def _explained(config_name: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_explain(error, config_name)) from error


def _explain(error: Exception, config_name: str) -> str:
    text = str(error)
    if "hydra/launcher/submitit" in text:
        return "This launcher needs submitit. In gpa's folder, run: pip install '.[cluster]'"
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        return f"{group}={choice}: there is no such choice. Use one of {', '.join(error.options)}."
    if unknown := re.match(r"Could not override '([^']+)'", text):
        with available_configs():
            config = hydra.compose(config_name, return_hydra_config=True)
        groups = [group for group in config.hydra.runtime.choices if "/" not in group]
        options = cast(dict[str, Any], OmegaConf.to_container(config))
        del options["hydra"]
        return unknown_option(unknown[1], [*groups, *dict(flatten(options))])
    if ambiguous := re.match(r"Ambiguous value for argument '(.+)'", text):
        return f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list as [a,b]."
    return (
        f"The command line cannot be read: {first_line(error)}. Write each option as name=value, and quote a value "
        "with spaces, commas, brackets or accents twice: \"data.root='my photos'\". --help lists the options."
    )
