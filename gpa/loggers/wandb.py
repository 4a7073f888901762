"""The logger for Weights & Biases."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image

from gpa.downloads import is_offline
from gpa.errors import require
from gpa.storage import write_text


class WeightsAndBiases:
    """Logs to one W&B run for each run's folder, however often that resumes. `arguments` go to `wandb.init`.

    Offline, each start is a W&B run of its own, and the folder's are one group.
    """

    def __init__(self, run_dir: Path, config: dict[str, Any], **arguments: Any) -> None:
        require("wandb", "logger=wandb", "wandb")
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # its crash reports to Sentry
        import wandb

        if not (identity := run_dir / "wandb" / "id.txt").is_file():
            write_text(identity, secrets.token_hex(8))
        mode = arguments.pop("mode", None) or os.environ.get("WANDB_MODE")
        if "disabled" in (mode, os.environ.get("WANDB_MODE")):
            mode = "disabled"
        elif is_offline():
            mode = "offline"
        ours: dict[str, Any] = {"dir": run_dir, "name": run_dir.name, "mode": mode}
        if mode == "offline":  # W&B cannot resume then, and syncing one start would replace another of the same id
            ours["group"] = identity.read_text()
        else:
            ours |= {"id": identity.read_text(), "resume": "allow"}
        self._run, self._image = wandb.init(**ours | arguments), wandb.Image
        self._run.config.update(config, allow_val_change=True)
        # W&B's own step may only grow, and ours goes back to the last checkpoint after a crash.
        self._run.define_metric("*", step_metric="step")

    def add_numbers(self, step: int, numbers: Mapping[str, float]) -> None:
        self._run.log({"step": step, **numbers})

    def add_image(self, step: int, name: str, image: Image.Image) -> None:
        self._run.log({"step": step, name: self._image(image)})

    def close(self) -> None:
        self._run.finish()
