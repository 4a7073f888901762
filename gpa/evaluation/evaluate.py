"""Evaluates a model or saved outputs on a dataset's test split, or a run on its validation outfits."""

import json
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import torch

from gpa.data.canvas import AS_IT_IS
from gpa.data.sampling import spread
from gpa.data.sources import DataSource
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.evaluation.datasets import recognise
from gpa.evaluation.methods import Method, SavedFolder, TrainedModel
from gpa.evaluation.metrics import METRICS, Metrics, make_metrics, on_sets
from gpa.evaluation.outputs import Outputs
from gpa.evaluation.pair_metrics import make_extra_metrics
from gpa.evaluation.pictures import MAX_TILE_HEIGHT, SHOWN, pair_tiles, save_examples
from gpa.evaluation.protocols import PROTOCOLS, Protocol
from gpa.evaluation.real_sets import RealSet, default_cache
from gpa.evaluation.results import GENERATED_NAME, staged_results
from gpa.evaluation.scores import METRICS_NAME, PAIRS_NAME, Scores
from gpa.evaluation.scoring import score, try_extra_metrics
from gpa.evaluation.selection import Overlap, Selection, select_pairs
from gpa.evaluation.settings import EvaluateSettings
from gpa.losses.perceptual import perceptual_distance
from gpa.output_folder import short_digest
from gpa.processes.team import ALONE, Team
from gpa.storage import write_text


def evaluate(settings: EvaluateSettings, team: Team = ALONE) -> tuple[Scores, Path]:
    """Returns the scores, and the folder with metrics.json and the pictures."""
    device, protocol = team.device(settings.device), PROTOCOLS[settings.protocol].at_height(settings.size)
    extra = make_extra_metrics(settings.extra_metrics, "extra_metrics", device)
    method = TrainedModel(settings.checkpoint, settings, device) if settings.checkpoint else SavedFolder(settings)
    settings = replace(settings, data=replace(settings.data, maps=dict(method.maps)))  # no others are needed
    selection = select_pairs(settings, method.size, method.trained_on)
    _refuse_dataset_folder(method.out, settings, selection)
    _refuse_unusable_size(settings.size, selection)
    outputs = method.outputs(selection)

    names = settings.metrics or _default_metrics(selection)
    metrics = make_metrics(names, protocol, settings.weights, device)
    metrics = replace(metrics, extra=extra, named=bool(settings.metrics))
    real = _real_sets(settings, protocol, metrics, method, selection, team)
    if "test_loss" in names:
        _add_test_loss(settings, metrics, device)
    _require(settings, metrics.unavailable)
    try_extra_metrics(selection.pairs[0], protocol, metrics)
    on_affine_sets = settings.checkpoint and selection.task == "affine" and metrics.on_sets
    posed = selection.in_borrowed_poses(method.trained_on) if on_affine_sets else []

    with staged_results(method.out, settings.generated, team) as results:
        outputs = replace(outputs, save_to=results / GENERATED_NAME if settings.checkpoint else None)
        scores = score(outputs, protocol, metrics, real, team, posed)
        _require(settings, scores.unavailable)
        _record_conditions(scores, settings, protocol, selection)
        scores.warnings += [f"{note}." for note in sorted(set().union(*team.gather(method.notes)))]
        if team.is_main:
            _write_results(results, method, outputs, settings.data, selection.overlap, scores)
    return scores, method.out


def _refuse_dataset_folder(out: Path, settings: EvaluateSettings, selection: Selection) -> None:
    """Keep the pictures out of the dataset's folder and its photos' folders, where they would pass for data."""
    root, out = Path(settings.data.root or "").expanduser(), out.resolve()
    photos = [photo.path.relative_to(root) for photo in selection.split.photos if root in photo.path.parents]
    tops = {name for photo in photos for name in (photo.parts[0], photo.parts[0].replace("test", "train"))}
    if settings.data.root and (out == root.resolve() or any(out.is_relative_to((root / x).resolve()) for x in tops)):
        raise UserError(f"{out} is the dataset's folder, where results would pass for data. Pass out=DIR.")


def _refuse_unusable_size(size: int, selection: Selection) -> None:
    for truth in (pair.target for pair in selection.pairs if size != 256):
        if truth.framing == AS_IT_IS:
            raise UserError(f"size={size} is for DeepFashion. This data is scored in its own frame, so leave it out.")
        if truth.size[1] < size:
            raise UserError(
                f"size={size} would score against enlarged photos: {truth.path} is {truth.size[1]} px high. Add "
                "DeepFashion's img_highres to the dataset, or use size=256."
            )


def _default_metrics(selection: Selection) -> list[str]:
    """All but `test_loss`, which is the affine task's, and on DeepFashion the masked LPIPS, which nobody reports."""
    left_out = [] if selection.task == "affine" else ["test_loss"]
    if selection.pairs[0].target.framing != AS_IT_IS:
        left_out += ["mask_lpips", "mask_lpips_vgg"]
    return [name for name in METRICS if name not in left_out]


def _real_sets(
    settings: EvaluateSettings, protocol: Protocol, metrics: Metrics, method: Method, selection: Selection, team: Team
) -> dict[str, RealSet]:
    """The real photos of each metric on sets. One that needs training photos is withdrawn if there are none."""

    @cache
    def real_set(name: str, posed: bool) -> RealSet:
        data = replace(settings.data, maps={})
        split = data.open(name, method.size, needs_pairs=False) if name == "train" else selection.split
        return RealSet(name, selection.real_images(split, posed), protocol, settings.cache or default_cache(), team)

    real = {}
    for name, network in list(metrics.on_sets.items()):
        try:
            split = "train" if network.against_training else settings.split
            real[name] = real_set(split, posed=on_sets(name).masked is not None)
        except UserError as error:
            del metrics.on_sets[name]
            metrics.unavailable[name] = f"It needs the training photos. {error}"
    return real


def _add_test_loss(settings: EvaluateSettings, metrics: Metrics, device: torch.device) -> None:
    """Give the `metrics` the distance of `test_loss`, or the reason why it is unavailable."""
    kind = "vgg" if settings.loss == "auto" else settings.loss
    if not settings.checkpoint:
        metrics.unavailable["test_loss"] = "It is taken on a model's own canvas, so it needs checkpoint=."
        return
    try:
        metrics.loss = kind, perceptual_distance(kind, settings.weights.loss, "weights.loss").to(device)
    except MissingWeights as error:
        metrics.unavailable["test_loss"] = f"{error} Or choose another distance, such as loss=pyramid."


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
    scores.missing += selection.unreadable
    scores.protocol["size"] = protocol.view(truth.image(), truth.framing).canvas.shape[:2]
    if settings.sources > 1:
        scores.protocol["sources"] = settings.sources
    if most := selection.max_pairs:
        scores.protocol["max_pairs"] = most
        sets = f", and sets against at most {2 * most} real images" if scores.on_sets else ""
        scores.warnings.append(f"max_pairs scores an even spread of {most} of the {selection.listed} pairs{sets}.")
    if truth.framing != AS_IT_IS and truth.size[1] < protocol.height:
        scores.protocol["enlarged_from"] = truth.size[1]  # so it shares no table with scores of full-size photos
        scores.warnings.append(f"the photos are {truth.size[1]} px high, and are enlarged to {protocol.height}.")
    overlap = selection.overlap
    if overlap.pairs:
        fate = "are scored, so this is no test" if overlap.status == "allowed" else "are left out"
        scores.warnings.append(f"{overlap.pairs} pairs hold photos that the model was trained on, and {fate}.")
    if overlap.status == "unchecked" and settings.checkpoint:
        scores.warnings.append("the model has no full record of its training photos, so overlap is unchecked.")


def _write_results(
    folder: Path, method: Method, outputs: Outputs, data: DataSource, overlap: Overlap, scores: Scores
) -> None:
    pairs, shown = outputs.pairs, spread(scores.places, SHOWN)
    height = min(scores.protocol["size"][0], MAX_TILE_HEIGHT)
    save_examples(folder, pair_tiles([pairs[n] for n in shown], [outputs.image(n) for n in shown], height))
    scored, dataset = [pairs[n] for n in scores.places], recognise(data.name, pairs[0].source)
    columns = {"outfit": [pair.target.outfit for pair in scored], "file": [outputs.file(n) for n in scores.places]}
    if not dataset.terms:  # a benchmark's names tell its photos in every layout and size, but a user's tell nothing
        digest = cache(lambda photo: short_digest(photo.content()))
        columns["photos"] = [f"{digest(pair.source)}-{digest(pair.target)}" for pair in scored]
    write_text(folder / PAIRS_NAME, scores.as_pairs_csv(**columns))
    keys = json.dumps(sorted(columns.get("photos") or scores.pairs)).replace("fasion", "fashion")  # DSC's spelling
    report = scores.as_json(
        **method.about,
        dataset=dataset.name,
        data=asdict(data.anchored()),
        pairs_digest=short_digest(keys.encode()),
        overlap=asdict(overlap),
        examples=len(shown),
    )
    write_text(folder / METRICS_NAME, json.dumps(report, indent=2))
