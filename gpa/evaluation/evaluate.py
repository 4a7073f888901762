"""Evaluates a model or saved outputs on a dataset's test split, or a run on its validation outfits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from gpa.data.canvas import AS_IT_IS
from gpa.data.photos import Photo
from gpa.errors import UserError
from gpa.evaluation.comparing import compare_sets
from gpa.evaluation.extra_metrics import make_extra_metrics
from gpa.evaluation.methods import Method, open_method
from gpa.evaluation.metrics import METRIC_NAMES, Metrics, make_metrics, on_sets
from gpa.evaluation.protocols import PROTOCOLS, Protocol
from gpa.evaluation.reference import default_cache
from gpa.evaluation.results import write_results
from gpa.evaluation.scores import Scores
from gpa.evaluation.scoring import Outputs, Sets, score, try_extra_metrics
from gpa.evaluation.selection import Selection, select_pairs
from gpa.evaluation.settings import EvaluateSettings
from gpa.processes.team import ALONE, Team


def evaluate(settings: EvaluateSettings, team: Team = ALONE) -> tuple[Scores, Path]:
    """Returns the scores, and the folder with metrics.json and the pictures."""
    device, protocol = team.device(settings.device), PROTOCOLS[settings.protocol].at_height(settings.size)
    extra = make_extra_metrics(settings.extra_metrics, "extra_metrics", device)
    method = open_method(settings, device)
    selection = select_pairs(settings, method.size)
    outputs = method.outputs(selection.pairs, numbers=selection.numbers)

    names = settings.metrics or _default_metrics(selection)
    metrics = replace(make_metrics(names, protocol, settings.weights, device), extra=extra)
    real = _real_images(settings, metrics, method, selection)
    add_loss = method.loss_metric(metrics.unavailable) if "test_loss" in names else None
    _require(settings, metrics.unavailable)
    try_extra_metrics(selection.pairs[0], protocol, metrics)

    scores, sets = _score(method, selection, outputs, protocol, metrics, team)
    compare_sets(scores, metrics, sets, real, protocol, settings.cache or default_cache(), team)
    if add_loss:
        add_loss(scores, selection.pairs, team)
    _require(settings, scores.unavailable)

    _record_conditions(scores, settings, protocol, selection)
    scores.warnings += [f"{note}." for note in sorted(set().union(*team.gather(method.notes)))]
    if team.is_main:
        write_results(method, settings.data, selection, scores)
    team.gather(None)  # all have succeeded only once the main process has written
    return scores, method.out


def _score(
    method: Method, selection: Selection, outputs: Outputs, protocol: Protocol, metrics: Metrics, team: Team
) -> tuple[Scores, Sets]:
    """The scores on the selected pairs, and the features for the metrics on sets."""
    others = method.outputs_for_sets(selection) if metrics.on_sets else None
    scores, sets = score(selection.pairs, outputs, protocol, replace(metrics, on_sets={}) if others else metrics, team)
    scores.missing += selection.unreadable
    if not scores.pairs:
        raise UserError(
            f"None of the {len(selection.pairs)} outputs can be scored. The first: {scores.missing[0]['reason']}"
        )
    return scores, score(*others, protocol, Metrics(on_sets=metrics.on_sets), team)[1] if others else sets


def _default_metrics(selection: Selection) -> list[str]:
    """All but `test_loss`, which is the affine task's, and on DeepFashion the masked LPIPS, which nobody reports."""
    left_out = [] if selection.task == "affine" else ["test_loss"]
    if selection.pairs[0].target.framing != AS_IT_IS:
        left_out += ["mask_lpips", "mask_lpips_vgg"]
    return [name for name in METRIC_NAMES if name not in left_out]


def _real_images(
    settings: EvaluateSettings, metrics: Metrics, method: Method, selection: Selection
) -> dict[str, list[Sequence[Photo]]]:
    """The real photos of each metric on sets. One that needs training photos is withdrawn if there are none."""

    @cache
    def photos(training: bool) -> list[Photo]:
        split = settings.data.open("train", method.size, needs_pairs=False) if training else selection.split
        return selection.real_images(split)

    real: dict[str, list[Sequence[Photo]]] = {}
    for name in [name for name in metrics.on_sets if on_sets(name).against_real]:
        try:
            real[name] = [photos(metrics.on_sets[name].against_training)]
        except UserError as error:
            del metrics.on_sets[name]
            metrics.unavailable[name] = f"It needs the training photos. {error}"
    return real


def _require(settings: EvaluateSettings, unavailable: dict[str, str]) -> None:
    """Stop if a metric that was asked for by name cannot be had."""
    for name, reason in unavailable.items():
        if name in (settings.metrics or ()) or name in settings.extra_metrics:
            option = "extra_metrics" if name in settings.extra_metrics else "metrics="
            raise UserError(f"{option} asks for {name}, which cannot be computed. {reason}")


def _record_conditions(scores: Scores, settings: EvaluateSettings, protocol: Protocol, selection: Selection) -> None:
    """Put into `scores` what a reader needs in order to compare them with others."""
    truth = selection.pairs[0].target
    scores.split, scores.task = settings.split, selection.task
    scores.protocol["size"] = protocol.view(truth.image(), truth.framing).canvas.shape[:2]
    if settings.sources > 1:
        scores.protocol["sources"] = settings.sources
    if most := selection.max_pairs:
        scores.protocol["max_pairs"] = most
        sets = f", and sets against at most {2 * most} real images" if scores.on_sets else ""
        scores.warnings.append(f"max_pairs scores an even spread of {most} of the {selection.listed} pairs{sets}.")
    if truth.framing == AS_IT_IS and protocol.height != 256:
        scores.warnings.append(f"size={protocol.height} is for DeepFashion. This data is scored in its own frame.")
    elif truth.framing != AS_IT_IS and truth.size[1] < protocol.height:
        scores.warnings.append(
            f"the photos are {truth.size[1]} px high, and are enlarged to {protocol.height}. "
            "Published figures at that size come from the high-resolution photos."
        )
