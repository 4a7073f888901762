"""Writes a model with its card, in the form that the Hugging Face Hub shows."""

import logging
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
from gpa.evaluation.scores import METRICS_NAME
from gpa.hub import hub_model
from gpa.models import model_file
from gpa.models.model_file import MODEL_NAME, ModelDescription, weights_checksum
from gpa.options import flatten, validate
from gpa.output_folder import OutputFolder
from gpa.plain_text import as_markdown, names_only
from gpa.plugins import foreign_classes
from gpa.report.row_names import experiment_of
from gpa.report.runs import Result, read_evaluation
from gpa.report.tables import Table, make_tables
from gpa.report.templating import template
from gpa.storage import replacing
from gpa.training.logger import read_log
from gpa.training.run_folder import CONFIG_NAME, read_config
from gpa.training.settings import TrainSettings

CARD_NAME = "README.md"
_PRIVATE = ("data.root", "init_from", "data.test_outfits", "validation.outfits")  # outfits are named after folders
_log = logging.getLogger(__name__)


def write_card(model: Path, out: Path, allow: Collection[str], scores: Path | None, stated: Dataset) -> Path:
    """Copy the model into `out`, and return its card. No path of this machine goes into it.

    `scores` is a folder that `gpa evaluate` wrote. What is `stated` of the training data replaces what is known.
    """
    path = model_file.find_model(model)
    outputs = _card_folder(out, path)
    generator, _ = model_file.load_model(path, allow=allow)
    described = model_file.describe_model(path)
    settings = _settings_of(path, described)
    text = template("card.md.jinja", as_markdown, fenced=_fenced, shell=shlex.join).render(
        version=__version__,
        hub_model=hub_model,
        title=out.resolve().name,
        described=described,
        settings=settings,
        parameters=sum(x.numel() for x in generator.parameters()),
        classes=foreign_classes(asdict(described)),
        dataset=_dataset(settings, stated),
        log=[line for line in read_log(run_of(path)) if line["step"] == described.step] if settings else [],
        table=_scores(path, scores),
        checksum=weights_checksum(path),
        options=_options(described, settings),
    )
    with outputs.writing(out / MODEL_NAME):
        _copy_model(path, described, out / MODEL_NAME)
    outputs.write(out / CARD_NAME, text)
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
    if model_file.is_checkpoint(path) or any(shared[name] != stored[name] for name in ("attention", "network")):
        model_file.MODEL.save(copy, model_file.read_weights(path), shared)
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


def _dataset(settings: TrainSettings | None, stated: Dataset) -> Dataset:
    dataset = Dataset("not recorded")
    if settings and not settings.data.dataset:  # a class is imported only by consent
        with suppress(UserError):  # the data has moved; the warning below says what to pass
            photo = replace(settings.data, maps={}).open("train", settings.model.size, needs_pairs=False).photos[0]
            dataset = recognise(settings.data.root, photo)
    dataset = replace(dataset, name=stated.name or dataset.name, terms=stated.terms or dataset.terms)
    if not dataset.terms:
        _log.warning("warning: the training data's terms are unknown. State them with --data NAME --terms TEXT.")
    return dataset


def _scores(path: Path, folder: Path | None) -> Table | None:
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
    return make_tables([Result(path.parent, evaluation, name="This model")], lambda _: {})[0]


def _options(described: ModelDescription, settings: TrainSettings | None) -> str:
    options = dict(flatten({"model": asdict(described.model), "attention": asdict(described.attention)}))
    if settings:
        options = {"seed": settings.seed, **experiment_of(settings), "trainer.precision": settings.trainer.precision}
    public = {name: value for name, value in names_only(options).items() if value is not None and name not in _PRIVATE}
    return yaml.safe_dump(public, default_flow_style=None, sort_keys=False, allow_unicode=True)


def _fenced(code: str, language: str) -> str:
    """A block of code, between more backticks than it holds in a row."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", code))])
    return f"{fence}{language}\n{code}{fence}\n"
