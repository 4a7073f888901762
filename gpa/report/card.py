"""Writes a model with its card, in the form that the Hugging Face Hub shows."""

import logging
import math
import re
import shlex
import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path

import yaml

from gpa import __version__
from gpa.errors import UserError
from gpa.evaluation.datasets import Dataset, recognise
from gpa.evaluation.methods import run_of
from gpa.evaluation.metrics import METRICS
from gpa.evaluation.scores import METRICS_NAME
from gpa.hub import hub_model
from gpa.models.model_file import (
    MODEL,
    MODEL_NAME,
    ModelDescription,
    describe_model,
    find_model,
    is_checkpoint,
    load_model,
    read_weights,
    weights_checksum,
)
from gpa.options import flatten, validate
from gpa.output_folder import OutputFolder
from gpa.plain_text import as_markdown, names_only
from gpa.plugins import foreign_classes
from gpa.report import notes
from gpa.report.row_names import experiment_of
from gpa.report.runs import Result, read_evaluation
from gpa.report.tables import make_tables, rounded
from gpa.storage import replacing
from gpa.training.logger import read_log
from gpa.training.run_folder import CONFIG_NAME, read_config
from gpa.training.settings import TrainSettings

CARD_NAME = "README.md"
_ABOUT = {"library_name": "gpa", "pipeline_tag": "image-to-image", "tags": ["pose-transfer", "arxiv:2107.03742"]}
_PRIVATE = ("data.root", "init_from", "data.test_outfits", "validation.outfits")  # outfits are named after folders
_MISUSE = """\
A model that re-poses people can make convincing fakes of them. Use photos only with the consent of those they show, and
label what you publish as generated. Do not use it to deceive, harass or identify anyone. It inherits the bodies,
clothes and poses of its training data, and will do worse on others."""
_log = logging.getLogger(__name__)


def write_card(
    model: Path,
    out: Path,
    allow: Collection[str] = (),
    scores: Path | None = None,
    data: str | None = None,
    terms: str | None = None,
) -> Path:
    """Copy the model into `out`, and return its card. No path of this machine goes into it.

    `scores` is a folder that `gpa evaluate` wrote. `data` and `terms` replace what is known of the training data.
    """
    path = find_model(model)
    outputs = _card_folder(out, path)
    generator, _ = load_model(path, allow=allow)
    described = describe_model(path)
    settings = _settings_of(path, described)
    sections = {
        "Use": _use(described),
        "Misuse": _MISUSE,
        "Training data": _data(settings, data, terms),
        "Budget": _budget(path, described.step, settings),
        "Scores": _scores(path, scores) or _validation_scores(described),
        "Origin": _origin(path, described),
        "Options": _options(described, settings),
    }
    (width, height), millions = described.model.size, sum(x.numel() for x in generator.parameters()) / 1e6
    opening = (
        f"---\n{yaml.safe_dump(_ABOUT, sort_keys=False)}---\n\n# {as_markdown(out.resolve().name)}\n\n"
        f"A pose-transfer model for gpa {__version__}: from a photo of a person and a target pose, it draws that "
        f"person in that pose, at {height} × {width} px. It has {millions:.3g} M parameters."
    )
    text = "\n\n".join([opening, *(f"## {title}\n\n{body}" for title, body in sections.items())])
    with outputs.writing(out / MODEL_NAME):
        _copy_model(path, described, out / MODEL_NAME)
    outputs.write(out / CARD_NAME, f"{text}\n")
    return out / CARD_NAME


def _card_folder(out: Path, model: Path) -> OutputFolder:
    """The folder, unless the card would replace something, or the upload would take a dataset's photos along."""
    for name in (CONFIG_NAME, METRICS_NAME, "index.html"):
        if found := next(chain(out.glob(name), out.glob(f"*/{name}")), None):
            raise UserError(f"{found} is a file that gpa card did not write, and would be shared. Choose a new -o.")
    outputs = OutputFolder(out, "card", [model])
    outputs.check(out / CARD_NAME, out / MODEL_NAME)
    return outputs


def _copy_model(path: Path, described: ModelDescription, copy: Path) -> None:
    """Write the model file. A path among the arguments of a user's class is cut down to the file's name."""
    stored = asdict(described)
    shared = stored | {name: names_only(stored[name]) for name in ("attention", "network")}
    if is_checkpoint(path) or any(shared[name] != stored[name] for name in ("attention", "network")):
        MODEL.save(copy, read_weights(path), shared)
    else:
        with replacing(copy) as scratch:
            shutil.copyfile(path, scratch)


def _settings_of(path: Path, described: ModelDescription) -> TrainSettings | None:
    """The settings of the run in whose folder the model lies, unless they are of another network or seed."""
    settings = validate(TrainSettings, config) if (config := read_config(run_of(path))) else None
    same_network = settings and (settings.model, settings.attention) == (described.model, described.attention)
    if settings and same_network and (not described.record or described.record.seed == settings.seed):
        return settings
    _log.warning("warning: %s is not in its run's folder, so the card lacks how it was trained.", path)
    return None


def _use(described: ModelDescription) -> str:
    classes, name = foreign_classes(asdict(described)), "hf://USER/REPOSITORY"
    code = f'import gpa\n\nmodel = gpa.load("{name}"{f", allow={classes}" * bool(classes)})\n'
    code += 'image = model.morph("photo.jpg", "photo_keypoints.json", "target_keypoints.json")\n'
    needs = as_markdown(" and ".join(classes))
    caution = f"\n\nIt needs {needs}. That code is not in this repository; allow it only if you trust it."
    return f"With this repository's name:\n\n{_fenced(code, 'python')}{caution * bool(classes)}"


def _data(settings: TrainSettings | None, name: str | None, terms: str | None) -> str:
    dataset = Dataset("not recorded")
    if settings:
        with suppress(UserError):  # the data has moved; the warning below says what to pass
            photo = settings.data.open("train", settings.model.size, needs_pairs=False).photos[0]
            dataset = recognise(settings.data.root, photo)
    dataset = replace(dataset, name=name or dataset.name, terms=terms or dataset.terms)
    if not dataset.terms:
        _log.warning("warning: the training data's terms are unknown. State them with --data NAME --terms TEXT.")
    lines = [f"- Data: {as_markdown(dataset.name)}", f"- Terms: {as_markdown(dataset.terms or 'not recorded')}"]
    if settings and settings.init_from:
        origin = as_markdown(str(hub_model(settings.init_from) or settings.init_from.name))
        lines.append(f"- It started from the weights of {origin}, so that model's data and terms count too.")
    return "\n".join([*lines, "", "The data's terms may also limit how these weights and their outputs can be used."])


def _budget(path: Path, step: int, settings: TrainSettings | None) -> str:
    if not settings:
        return f"{step:,} optimiser steps."
    options, logged = settings.trainer, [line for line in read_log(run_of(path)) if line["step"] == step]
    time = "".join(f", in {line['seconds'] / 3600:.3g} hours of training" for line in logged[-1:])
    return f"{step:,} optimiser steps at a batch of {options.batch_size}: {step * options.batch_size:,} images{time}."


def _scores(path: Path, folder: Path | None) -> str | None:
    """The evaluation of these very weights, from `folder` or beside them."""
    try:
        evaluation = read_evaluation(folder or run_of(path))
        # Older scores have no checksum, but lie beside the model that they are of.
        beside = folder / path.name if folder and not evaluation.weights else path
        if not evaluation.is_of(path) or (beside.is_file() and weights_checksum(beside) != weights_checksum(path)):
            raise UserError(f"--scores {folder}: they are not of {path.name}'s weights. Evaluate that model.")
    except UserError:
        if folder:
            raise
        _log.warning("warning: the card has no test scores. Run gpa evaluate checkpoint=%s first.", path)
        return None
    (table,) = make_tables([Result(path.parent, evaluation, name="This model")], lambda *_: math.nan)

    def line(*cells: str) -> str:
        return f"| {' | '.join(map(as_markdown, cells))} |"

    rows = table.rows
    lines = [line("Metric", *(row.label for row in rows)), f"|---|{'---:|' * len(rows)}"]
    for name, metric in table.metrics.items():
        lines.append(line(f"{metric.label} {'↑' if metric.higher_is_better else '↓'}", *(x.text(name) for x in rows)))
    terms = [f"- **{as_markdown(term)}**: {as_markdown(meaning)}" for term, meaning in notes.glossary(table).items()]
    cautions = [f"Note: {as_markdown(note)}" for note in notes.warnings_of(table)]
    return "\n\n".join([f"On {as_markdown(table.title)}.", "\n".join(lines), *cautions, "\n".join(terms)])


def _validation_scores(described: ModelDescription) -> str:
    scores = described.validation.items()
    values = ", ".join(f"{METRICS[name].label if name in METRICS else name} {rounded(x, name)}" for name, x in scores)
    return "It has not been scored on test data." + f" On its validation outfits: {as_markdown(values)}." * bool(values)


def _origin(path: Path, described: ModelDescription) -> str:
    lines = [f"- Checksum of the weights: {weights_checksum(path)}"]
    if record := described.record:
        lines.append(as_markdown(f"- Trained by gpa {record.version}, commit {record.commit or 'unknown'}"))
        lines.append(as_markdown(f"- Command: gpa train {shlex.join(record.command)}"))
    return "\n".join(lines)


def _options(described: ModelDescription, settings: TrainSettings | None) -> str:
    options = dict(flatten({"model": asdict(described.model), "attention": asdict(described.attention)}))
    if settings:
        options = {"seed": settings.seed, **experiment_of(settings), "trainer.precision": settings.trainer.precision}
    public = {
        name.replace("attention.spec", "attention.layer"): value
        for name, value in names_only(options).items()
        if value is not None and name not in _PRIVATE
    }
    return _fenced(yaml.safe_dump(public, default_flow_style=None, sort_keys=False, allow_unicode=True), "yaml")


def _fenced(code: str, language: str) -> str:
    """A block of code, between more backticks than it holds in a row."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", code))])
    return f"{fence}{language}\n{code}{fence}"
