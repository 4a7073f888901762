"""All that training, evaluation, inference, export and the page ask of a generator."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.plugins import Spec


class Copied(NamedTuple):
    """What one level's attention fetched for each of its pixels.

    `position` (B, S, 2, h, w) is the mean x and y of its weights in each source, in half-heights from the centre.
    `share` (B, S, 1, h, w) is their sum in each source, and `colours` (B, 3, h, w) their mean of the sources' colours.
    Each has no channels in a block that does not carry it.
    """

    position: Tensor
    share: Tensor
    colours: Tensor


class Drawing(NamedTuple):
    """A drawn image (B, 3, H, W), and what each level copied for it, lowest first, if the generator tracks that."""

    image: Tensor
    copied: tuple[Copied, ...] = ()


class PoseGenerator(nn.Module):
    """A generator: it encodes the source once, draws any number of poses from that code, and lists its attention.

    Images are (B, 3, H, W) in [−1, 1]. Poses are (B, 18, 3): x and y in the canvas's pixels, and confidence. Several
    sources are (B, S, 3, H, W) with (B, S, 18, 3), and S may differ from what it was in training.
    """

    spec: Spec | None = None  # names the class, if it is a user's
    traced: list[Copied] | None = None  # during `trace`, where `draw` leaves what each level copied

    def __init__(self, architecture: Architecture, attention: AttentionPlan) -> None:
        super().__init__()
        self.architecture, self.attention = architecture, attention
        self.recompute = False  # activation checkpointing

    def encode_source(self, images: Tensor, poses: Tensor) -> Any:
        """The source's code: tensors in any nest of tuples, lists and dicts."""
        raise NotImplementedError

    def draw(self, code: Any, pose: Tensor) -> Tensor:
        """The encoded person in this pose. The result is not clamped to [−1, 1]."""
        raise NotImplementedError

    def trace(self, code: Any, pose: Tensor) -> Drawing:
        """What `draw` returns, with all that loss terms may look at."""
        drawer = self.drawer()
        copied: list[Copied] = []
        drawer.traced = copied
        image = self.draw(code, pose)
        drawer.traced = None
        return Drawing(image, tuple(copied))

    def drawer(self) -> "PoseGenerator":
        """The generator that does the drawing: this one, unless it wraps another."""
        return self

    def attention_layers(self) -> dict[int, nn.Module]:
        """The layers that copy from the source, by their queries' height, lowest first. Each takes (q, k, v)."""
        return {}

    def forward(self, source: Tensor, source_pose: Tensor, target_pose: Tensor) -> Tensor:
        return self.draw(self.encode_source(source, source_pose), target_pose)
