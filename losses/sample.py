"""What a loss term is given."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from gpa.data.maps import Maps
from gpa.models.protocol import Copied


@dataclass(frozen=True)
class Sample:
    """A batch of drawn images, with their truth and what they were drawn from.

    Images are (B, 3, H, W) in [−1, 1]. Poses are (B, 18, 3): x and y in those images' pixels, and a confidence that
    is 0 for a missing joint.
    """

    output: Tensor
    target: Tensor
    source: Tensor
    target_pose: Tensor
    source_pose: Tensor
    affine: Tensor | None = None  # τ (B, 2, 3), if the target is the source under it
    copied: tuple[Copied, ...] = ()  # what each level's attention fetched, if the generator tracks that
    step: int = 0  # how many the run has taken
    source_maps: Maps = field(default_factory=dict)  # each of `data.maps`, (B, C, H, W)
    target_maps: Maps = field(default_factory=dict)
    shared: dict[object, Any] = field(default_factory=dict, repr=False, compare=False)  # what several terms need
