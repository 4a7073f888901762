"""The classes that the `loggers` option names: where a run's numbers and pictures go besides log.jsonl."""

import inspect
import logging
from typing import Any

from gpa.errors import UserError, first_line
from gpa.plugins import build
from gpa.training.run_folder import as_config
from gpa.training.settings import TrainSettings

_METHODS = {"add_numbers": ("step", "numbers"), "add_image": ("step", "name", "image"), "close": ()}
_log = logging.getLogger(__name__)


class Destinations:
    """The run's loggers, in its main process. `first_step` is the first that they will hear of."""

    def __init__(self, settings: TrainSettings, first_step: int) -> None:
        offered = {"run_dir": lambda: settings.run_dir, "first_step": lambda: first_step}
        offered["config"] = lambda: as_config(settings)
        specs = {f"loggers.{name}": spec for name, spec in settings.loggers.items() if spec is not None}
        self._loggers = {option: _checked(build(spec, option, offered), option) for option, spec in specs.items()}
        self._failed: set[str] = set()

    def send(self, method: str, *arguments: Any) -> None:
        """Call that method of each logger that has it. An outage of a service is worth a warning, not the run."""
        for option, logger in self._loggers.items():
            try:
                if hasattr(logger, method):
                    getattr(logger, method)(*arguments)
            except UserError:
                raise
            except Exception as error:
                if option not in self._failed:
                    self._failed.add(option)
                    cause = f"{type(error).__name__}: {first_line(error)}"
                    _log.warning("warning: %s failed (%s). The run goes on; log.jsonl has its numbers.", option, cause)


def _checked(logger: Any, option: str) -> Any:
    for method, arguments in _METHODS.items():
        try:
            if method == "add_numbers" or hasattr(logger, method):
                inspect.signature(getattr(logger, method)).bind(*arguments)
        except (AttributeError, TypeError):
            raise UserError(
                f"{option}: {type(logger).__name__} has no method {method}({', '.join(arguments)}). Add it, or mend "
                "its arguments."
            ) from None
    return logger
