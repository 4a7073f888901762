"""Pose transfer with Grid Partitioned Attention (Jetchev et al., arXiv 2107.03742)."""

from collections.abc import Collection
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from gpa.errors import UserError

if TYPE_CHECKING:
    from gpa.api import evaluate, train
    from gpa.attention import GridAttention, grid_attention
    from gpa.inference.model import Model

__version__ = "0.1.0"
__all__ = ["GridAttention", "UserError", "evaluate", "grid_attention", "load", "train"]


def __getattr__(name: str) -> Any:
    """The layer and the subpackages are imported on first use, so that `gpa --help` does not wait for torch."""
    if name in ("GridAttention", "grid_attention"):
        return getattr(import_module("gpa.attention"), name)
    if name in ("train", "evaluate"):
        return getattr(import_module("gpa.api"), name)
    if name in ("attention", "data", "losses", "models"):
        return import_module(f"gpa.{name}")
    raise AttributeError(f"module 'gpa' has no attribute {name!r}")


def load(
    model: str | PathLike[str],
    *,
    device: str = "auto",
    detector_weights: str | PathLike[str] | None = None,
    allow: Collection[str] = (),
    detector: Literal["auto", "mediapipe", "rcnn"] = "auto",
) -> "Model":
    """A trained model with a `morph` method, from a run's folder, a .safetensors file or hf://USER/REPOSITORY.

    `detector` finds the keypoints of photos that come without, and `detector_weights` is a local file for it. `allow`
    names the classes of your own, such as "pkg.Layer", that the model may import.
    """
    from gpa.inference.model import Model  # so that the layer alone needs only torch

    return Model(Path(model).expanduser(), device, detector_weights, allow, detector)
