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
    """Logs to one W&B run for each run's folder, however often that resumes. `arguments` go to `wandb.init`."""

    def __init__(self, run_dir: Path, config: dict[str, Any], **arguments: Any) -> None:
        require("wandb", "logger=wandb", "wandb")
        import wandb

        if not (identity := run_dir / "wandb" / "id.txt").is_file():
            write_text(identity, secrets.token_hex(8))
        ours: dict[str, Any] = {"id": identity.read_text(), "resume": "allow", "dir": run_dir, "name": run_dir.name}
        if is_offline() and (arguments.get("mode") or os.environ.get("WANDB_MODE")) != "disabled":
            arguments["mode"] = "offline"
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
