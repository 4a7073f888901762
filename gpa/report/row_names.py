"""Names a table's rows: by the paper's convention, and then by the fewest options that tell namesakes apart."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from gpa.models import Architecture, AttentionPlan
from gpa.options import flatten, is_within
from gpa.plain_text import names_only
from gpa.report.runs import Result
from gpa.training.settings import TrainSettings, is_adjustable

# These may change on resuming, but they shape the result.
_TELLING = ("trainer.max_steps", "trainer.max_images", "trainer.max_hours", "data.root", "data.skip_bad")
# These only say how a run is watched and kept.
_BOOKKEEPING = (
    "seed", "run_dir", "loggers", "trainer.log_every", "trainer.save_every", "trainer.keep_checkpoints",
    "validation.metrics", "validation.best", "validation.extra_metrics", "validation.weights", "validation.max_pairs",
)  # fmt: skip


def paper_name(model: Architecture, attention: AttentionPlan) -> str:
    """The name of one of our generators: its attention's, after "guided" if it has the guide."""
    return f"{'guided ' * bool(model.guide)}{attention.label(model)}"


def experiment_of(settings: TrainSettings, in_full: bool = False) -> dict[str, Any]:
    """The options that make two runs different experiments. `in_full` adds how they ran, such as their precision."""
    return {
        name: value
        for name, value in flatten(asdict(settings))
        if not any(is_within(name, x) for x in _BOOKKEEPING)
        and (in_full or name in _TELLING or not is_adjustable(name))
    }


def name_rows(firsts: Sequence[Result]) -> list[str]:
    """A different name for each row, from its first result. Rows that nothing but a path tells apart are numbered."""
    plain = [_plain_name(result) for result in firsts]
    names = []
    for result, name in zip(firsts, plain, strict=True):
        namesakes = [x for x, theirs in zip(firsts, plain, strict=True) if theirs == name and x is not result]
        names.append(name + _difference(result, namesakes))
    return [name + f" #{names[: n + 1].count(name)}" * (names.count(name) > 1) for n, name in enumerate(names)]


def _plain_name(result: Result) -> str:
    if result.name or not (settings := result.settings):
        return result.name or result.folder.name
    if network := settings.generator.network:
        return str(network.get("_target_")).rpartition(".")[2]
    return paper_name(settings.model, settings.attention)


def _difference(result: Result, namesakes: Sequence[Result]) -> str:
    """What tells a result from the others with its name: its options, or else how it ran, or else its folder's name."""
    if not namesakes or not result.settings:
        return ""
    telling: dict[str, Any] = {}
    others = [x.settings for x in namesakes if x.settings]
    for in_full in (False, True):
        own, theirs = experiment_of(result.settings, in_full), [experiment_of(x, in_full) for x in others]
        telling |= {name: x for name, x in own.items() if any(other.get(name) != x for other in theirs)}
        others = [x for x, options in zip(others, theirs, strict=True) if options == own]
    words = [f"{name}={value}" for name, value in names_only(telling).items()]
    if others or not words:
        words.append(result.folder.name)
    return f" ({', '.join(words)})"
