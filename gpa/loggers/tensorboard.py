"""Writes TensorBoard's event files. Torch's writer does so in a thread, where a full disk would not be noticed."""

import io
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from gpa.options import flatten
from gpa.plain_text import printable
from gpa.storage import writing


class TensorBoard:
    """Appends to one event file in a run's tensorboard/ folder."""

    def __init__(self, run_dir: Path, first_step: int, config: dict[str, Any], part: str = "") -> None:
        """TensorBoard drops what earlier files hold from `first_step` on. `part` is a folder within, for scores."""
        self._path = run_dir / "tensorboard" / part / f"events.out.tfevents.{time.time():.6f}"
        self._write(file_version="brain.Event:2")
        self._write(step=first_step, session_log=SessionLog(status=SessionLog.START))
        if options := {name: x if isinstance(x, int | float) else printable(str(x)) for name, x in flatten(config)}:
            self._write(summary=hparams_pb(options, trial_id=printable(str(run_dir))))  # for the HParams tab

    def add_numbers(self, step: int, numbers: Mapping[str, float]) -> None:
        self._write(step=step, summary=Summary(value=[{"tag": tag, "simple_value": x} for tag, x in numbers.items()]))

    def add_image(self, step: int, tag: str, image: Image.Image) -> None:
        image.save(encoded := io.BytesIO(), "PNG")
        picture = Summary.Image(height=image.height, width=image.width, encoded_image_string=encoded.getvalue())
        self._write(step=step, summary=Summary(value=[{"tag": tag, "image": picture}]))

    def _write(self, **fields: Any) -> None:
        with writing(self._path):
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("ab") as file:
                RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())
