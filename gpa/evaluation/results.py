"""An evaluation's folder. It holds one result's pictures, and the scores of every result that it has had."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from filelock import FileLock

from gpa.data.images import is_image_name
from gpa.errors import UserError
from gpa.evaluation.pictures import EXAMPLES_NAME, SAMPLES_NAME
from gpa.evaluation.scores import METRICS_NAME, PAIRS_NAME, keep_earlier_scores
from gpa.marking import NOTICE
from gpa.output_folder import OutputFolder, refuse_card_folder
from gpa.processes.team import Team
from gpa.storage import writing

GENERATED_NAME = "generated"
_EXAMPLES = f"{EXAMPLES_NAME}/[0-9]-*.png"


@contextmanager
def staged_results(out: Path, saved_outputs: Path | None, team: Team) -> Iterator[Path]:
    """Yields a scratch folder, whose files replace the earlier result in `out` once the block has succeeded.

    `saved_outputs` is the folder that is being scored, or None for a model, whose outputs go to generated/.
    """
    if team.is_main:
        _checked(out, saved_outputs)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(".partial", ".gpa-", out, ignore_cleanup_errors=True) as scratch:
        yield Path(scratch)
        with writing(out), FileLock(out / ".scores.lock") if team.is_main else nullcontext():  # a sweep's jobs queue
            if team.is_main:
                folder = _checked(out, saved_outputs)
                keep_earlier_scores(out)
                scored_here = saved_outputs and saved_outputs.resolve() == (out / GENERATED_NAME).resolve()
                folder.clear(keep=out.glob(f"{GENERATED_NAME}/*") if scored_here else ())
            team.gather(None)
            folder = OutputFolder(out, "evaluation")
            for picture in Path(scratch).rglob("*.png"):
                (path := out / picture.relative_to(scratch)).parent.mkdir(exist_ok=True)
                folder.record(picture.replace(path))
            team.gather(None)
            for name in (PAIRS_NAME, METRICS_NAME) if team.is_main else ():  # last, so that the result is whole
                Path(scratch, name).replace(out / name)
    team.gather(None)  # all have succeeded only once the main process has written


def stored_scores(folder: Path) -> dict[str, Any]:
    """What the folder's metrics.json holds, or nothing unless gpa wrote it."""
    with suppress(OSError, ValueError, TypeError):
        stored = dict(json.loads((folder / METRICS_NAME).read_bytes()))
        return stored if {"format_version", "protocol", "baselines"} <= stored.keys() else {}
    return {}


def _checked(out: Path, saved_outputs: Path | None) -> OutputFolder:
    """The folder, if an evaluation would neither replace nor mix with anything there but an earlier evaluation."""
    refuse_card_folder(out, "out=")
    folder, scored = OutputFolder(out, "evaluation", option="out="), bool(stored_scores(out))
    tables = [path for path in out.glob("pairs*.csv") if scored and _holds(path, rb'\A"?source"?,"?target"?,')]
    pictures = [*out.glob(SAMPLES_NAME), *out.glob(_EXAMPLES)]
    if foreign := next(out.glob("*_vis.*"), None):
        raise UserError(f"{out} holds a method's outputs, such as {foreign.name}, which would be mixed. Pass out=DIR.")
    outputs = [path for path in out.glob(f"{GENERATED_NAME}/**/*") if is_image_name(path.name)]
    if tables and not folder.earlier():  # the first releases kept no manifest
        folder.record(*pictures, *(x for x in outputs if x.match("*_vis.png") and _holds(x, NOTICE.encode())))
    at_stake = {*folder.earlier(), *pictures, *([] if saved_outputs else outputs), out / METRICS_NAME, out / PAIRS_NAME}
    kept = {out / METRICS_NAME, *tables} if scored else set()
    folder.check(*sorted(at_stake - kept))
    return folder


def _holds(path: Path, pattern: bytes) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return bool(re.search(pattern, file.read(1024)))
    return False
