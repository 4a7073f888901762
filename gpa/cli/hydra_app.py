"""Runs a function under Hydra, and words Hydra's complaints about the command line as remedies."""

import os
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gpa.cli.console import console, logging_to_console
from gpa.errors import UserError, first_line
from gpa.options import flatten, unknown_option
from gpa.processes.meeting import is_launched

CONFIGS = "gpa.configs"


def run_app(config_name: str, job: Callable[[dict[str, Any]], None]) -> None:
    """Call `job` with the resolved options of each job on the command line."""

    def task(config: DictConfig) -> None:
        try:
            with logging_to_console():  # a launcher may run this in a process of its own
                job(resolved(config))
        except UserError as error:
            # Under torchrun or srun, a process that went on to the next job would be out of step with the others.
            if not in_sweep() or is_launched():
                sys.exit(f"error: {error}")
            print(f"error: {error}", file=sys.stderr)  # the sweep goes on, and fails at its end
            raise
        except Exception:
            if is_launched():
                sys.exit(traceback.format_exc())
            raise

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them
    with console():
        try:
            hydra.main(f"pkg://{CONFIGS}", config_name, version_base="1.3")(task)()
        except (HydraException, OmegaConfBaseException) as error:
            raise UserError(_explain(error, config_name)) from error


def compose_options(config_name: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The options that these words of a command line stand for."""
    try:
        with available_configs():
            return resolved(hydra.compose(config_name, list(overrides)))
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_explain(error, config_name)) from error


def available_configs() -> AbstractContextManager:
    """Makes the configs available to `hydra.compose`, unless a running job has already."""
    if GlobalHydra.instance().is_initialized():
        return nullcontext()
    return hydra.initialize_config_module(CONFIGS, version_base="1.3")


def resolved(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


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
