"""Pose transfer with Grid Partitioned Attention (Jetchev et al., arXiv 2107.03742)."""

from collections.abc import Collection
from os import PathLike
from typing import TYPE_CHECKING, Literal

from gpa.attention import GridAttention, grid_attention

if TYPE_CHECKING:
    from gpa.inference.model import Model

__version__ = "0.1.0"
__all__ = ["GridAttention", "grid_attention", "load"]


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

    return Model(model, device, detector_weights, allow, detector)
