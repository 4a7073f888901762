"""Evaluates a model or saved outputs on a dataset's test split, or a run on its validation outfits."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from gpa.data.canvas import Size
from gpa.data.check import why_unreadable
from gpa.data.photos import Pair
from gpa.data.sampling import spread
from gpa.data.splits import Split
from gpa.errors import UserError
from gpa.evaluation.frechet import Moments, frechet_distance
from gpa.evaluation.methods import SavedFolder, TrainedModel
from gpa.evaluation.metrics import METRIC_NAMES, Metrics, make_metrics
from gpa.evaluation.outputs import training_losses
from gpa.evaluation.pictures import EXAMPLES_NAME, SHOWN, pair_tiles, sample_grid
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.reference import default_cache, real_halves
from gpa.evaluation.scores import METRICS_NAME, MODEL_ROW, Scores
from gpa.evaluation.scoring import score
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import Task, borrowed_poses, more_sources, task_pairs
from gpa.losses.perceptual import PerceptualKind, perceptual_distance
from gpa.pretrained import MissingWeights
from gpa.processes.team import ALONE, Team
from gpa.storage import save_image, write_text

ENOUGH_FOR_FRECHET = 2048  # the number of features
MAX_REAL_IMAGES = 50_000
Method = TrainedModel | SavedFolder


def evaluate(settings: EvaluateSettings, team: Team = ALONE) -> tuple[Scores, Path]:
    """Returns the scores, and the folder with metrics.json and the pictures."""
    device, protocol = team.device(settings.device), PROTOCOLS[settings.protocol]
    method: Method
    if settings.checkpoint:
        method = TrainedModel(settings.checkpoint, settings, device)
    else:
        method = SavedFolder(settings.generated or Path(), settings)
    test, task, pairs = _open_pairs(settings, method.size)
    pairs, unreadable = _readable(pairs) if settings.data.skip_bad else (pairs, [])
    outputs = method.outputs(pairs)
    names = settings.metrics or [name for name in METRIC_NAMES if name != "test_loss" or task == "affine"]
    metrics = make_metrics(names, protocol, settings.weights, device)
    real = _real_sets(settings, metrics, test, method)
    loss = _loss(settings, metrics, method, device) if "test_loss" in names else None
    _require(settings, metrics.unavailable)

    # The affine task's outputs are distorted on purpose, so a model's sets are drawn in other photos' poses instead.
    posed = borrowed_poses(test) if task == "affine" and isinstance(method, TrainedModel) and metrics.on_sets else None
    scores, moments = score(pairs, outputs, protocol, replace(metrics, on_sets={}) if posed else metrics, team)
    scores.missing += unreadable
    if not scores.pairs:
        raise UserError(f"None of the {len(pairs)} outputs can be scored. The first: {scores.missing[0]['reason']}")
    if posed and isinstance(method, TrainedModel):
        posed = _readable(posed)[0] if settings.data.skip_bad else posed
        moments = score(posed, method.outputs(posed, keep=False), protocol, replace(metrics, on_pairs={}), team)[1]
    for name, network in metrics.on_sets.items():
        cache = settings.cache or default_cache()
        images = [spread(split.images, MAX_REAL_IMAGES) for split in real[name]]
        if settings.data.skip_bad:
            images = [[photo for photo in photos if not why_unreadable(photo, poses=False)] for photos in images]
        sets = [real_halves(photos, network, protocol, cache, team) for photos in images]
        _compare_sets(scores, name, moments[name], sets)
    if loss and isinstance(method, TrainedModel):
        mine = [pairs[n] for n in team.share(len(pairs))]
        for part in team.gather(training_losses(method.generator, mine, loss[1], settings.batch_size)):
            for row, values in part.items():
                scores.on_pairs.setdefault(row, {}).setdefault("test_loss", []).extend(values)
        scores.protocol["test_loss"] = f"{loss[0]} on the model's canvas of {method.size[1]} x {method.size[0]}"
    if "garment_delta_e" in names and "garment_delta_e" not in scores.rows[MODEL_ROW]:
        scores.unavailable["garment_delta_e"] = "No target has both shoulders and both hips."
    _require(settings, scores.unavailable)

    scores.split, scores.task = settings.split, task
    if settings.sources > 1:
        scores.protocol["sources"] = settings.sources
    scores.protocol["size"] = protocol.view(pairs[0].target.image(), pairs[0].target.framing).canvas.shape[:2]
    scores.warnings += [f"{note}." for note in sorted(set().union(*team.gather(method.notes)))]
    if team.is_main:
        _write(method, pairs, scores)
    team.gather(None)  # all have succeeded only once the leader has written
    return scores, method.out


def _open_pairs(settings: EvaluateSettings, size: Size) -> tuple[Split, Task, Sequence[Pair]]:
    most = None
    if settings.split == "test":
        split = settings.data.open("test", size, needs_pairs=settings.task == "pairs")
    elif settings.validation:
        whole, most = settings.data.open("train", size, needs_pairs=False), settings.validation.max_pairs
        split = settings.validation.divide(whole, paired=settings.task != "affine")[1]
        if not (split.pairs if settings.task == "pairs" else split.photos):
            raise UserError("split=validation: this run held out nothing. Train with a larger validation.share.")
    else:
        raise UserError("split=validation needs to know what a run held out. Pass checkpoint=RUN, a run's folder.")
    task: Task = settings.task if settings.task != "auto" else "pairs" if split.pairs else "affine"
    pairs = task_pairs(split, task)
    return split, task, more_sources(split, spread(pairs, most) if most else pairs, settings.sources)


def _readable(pairs: Sequence[Pair]) -> tuple[list[Pair], list[dict[str, str]]]:
    """Those whose photos and poses can be read, and what is wrong with the others."""
    reasons = [(pair, why_unreadable(*pair.sources, pair.target)) for pair in pairs]
    if all(reason for _, reason in reasons):
        raise UserError(f"None of the {len(pairs)} test pairs can be read. The first: {reasons[0][1]}")
    missing = [{"source": x.source.stem, "target": x.target.stem, "reason": why} for x, why in reasons if why]
    return [pair for pair, reason in reasons if not reason], missing


def _require(settings: EvaluateSettings, unavailable: dict[str, str]) -> None:
    for name, reason in unavailable.items() if settings.metrics else ():
        raise UserError(f"metrics= asks for {name}, which cannot be computed. {reason}")


def _real_sets(settings: EvaluateSettings, metrics: Metrics, test: Split, method: Method) -> dict[str, list[Split]]:
    """For each metric on sets, the split that it compares with, then any other that its floor needs."""
    real = {name: [test] for name in metrics.on_sets}
    if "fid" in real and PROTOCOLS[settings.protocol].legacy_fid:
        try:
            real["fid"].insert(0, settings.data.open("train", method.size, needs_pairs=False))
        except UserError as error:
            del metrics.on_sets["fid"]
            metrics.unavailable["fid"] = f"This protocol's FID needs the training images. {error}"
    return real


def _loss(
    settings: EvaluateSettings, metrics: Metrics, method: Method, device: torch.device
) -> tuple[PerceptualKind, torch.nn.Module] | None:
    kind: PerceptualKind = "vgg" if settings.loss == "auto" else settings.loss
    if isinstance(method, SavedFolder):
        metrics.unavailable["test_loss"] = "It is taken on a model's own canvas, so it needs checkpoint=."
        return None
    try:
        return kind, perceptual_distance(kind, settings.weights.loss, "weights.loss").to(device)
    except MissingWeights as error:
        metrics.unavailable["test_loss"] = f"{error} Or choose another distance, such as loss=pyramid."
        return None


def _compare_sets(scores: Scores, name: str, rows: dict[str, Moments], sets: list[list[Moments]]) -> None:
    wholes = [Moments(half.factor for half in halves) for halves in sets]
    fewest = min(wholes[0].count, rows[MODEL_ROW].count)
    if fewest < 2:
        scores.unavailable[name] = "It needs at least two outputs and two real images."
        return
    if fewest < ENOUGH_FOR_FRECHET:
        scores.warnings.append(
            f"{name} is biased upwards and noisy on only {fewest} images; it wants {ENOUGH_FOR_FRECHET}. "
            "Compare it only on these same pairs."
        )
    for row, moments in rows.items():
        scores.on_sets.setdefault(row, {})[name] = frechet_distance(moments, wholes[0])
    floor = wholes if len(wholes) > 1 else sets[0]
    if min(x.count for x in floor) >= 2:
        scores.on_sets.setdefault("real_vs_real", {})[name] = frechet_distance(*floor)


def _write(method: Method, pairs: Sequence[Pair], scores: Scores) -> None:
    scored = set(scores.pairs)
    places = spread([n for n, x in enumerate(pairs) if (x.source.stem, x.target.stem) in scored], SHOWN)
    height = method.size[1] if isinstance(method, TrainedModel) else 256
    columns = pair_tiles([pairs[n] for n in places], method.examples(pairs, places), height)
    save_image(method.out / "samples.png", sample_grid(columns, list(columns[0])))
    for number, tiles in enumerate(columns):
        for name, tile in tiles.items():
            save_image(method.out / EXAMPLES_NAME / f"{number}-{name}.png", tile)
    write_text(method.out / "pairs.csv", scores.as_pairs_csv())
    data = hashlib.sha256(json.dumps(sorted(scores.pairs)).replace("fasion", "fashion").encode()).hexdigest()[:16]
    report = scores.as_json(**method.about, pairs_digest=data, examples=len(columns))
    write_text(method.out / METRICS_NAME, json.dumps(report, indent=2))
