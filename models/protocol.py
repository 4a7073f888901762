"""All that training, evaluation, inference and export ask of a generator, and the adapter for a user's class."""

import inspect
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._pytree import tree_map

from gpa.attention.backends import Backend
from gpa.data.maps import Maps
from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.plugins import Spec, blamed_on, build_module, check_shape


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
    sources are (B, S, 3, H, W) with (B, S, 18, 3), and S may differ from what it was in training. Only a model with
    `conditions` is given `maps`: the source's, the target's, or in `forward` both.
    """

    spec: Spec | None = None  # names the class, if it is a user's
    sees_target = False  # whether training gives `draw` the truth, as a diffusion model needs
    traced: list[Copied] | None = None  # during `trace`, where `draw` leaves what each level copied
    given_scene: Tensor | None = None  # during `trace`, the photos that one that pastes takes in place of the source

    def __init__(self, architecture: Architecture, attention: AttentionPlan) -> None:
        super().__init__()
        self.architecture, self.attention = architecture, attention
        self.recompute = False  # activation checkpointing

    def encode_source(self, images: Tensor, poses: Tensor, *maps: Maps) -> Any:
        """The source's code: tensors in any nest of tuples, lists and dicts."""
        raise NotImplementedError

    def draw(self, code: Any, pose: Tensor, *maps: Maps) -> Tensor:
        """The encoded person in this pose. The result is not clamped to [−1, 1]."""
        raise NotImplementedError

    def trace(self, code: Any, pose: Tensor, *maps: Maps, scene: Tensor | None = None, **truth: Tensor) -> Drawing:
        """For training: what `draw` returns, in the `scene` of other photos, with all that loss terms may look at."""
        drawer = self.drawer()
        copied: list[Copied] = []
        drawer.traced, drawer.given_scene = copied, scene
        image = self.draw(code, pose, *maps, **truth)
        drawer.traced = drawer.given_scene = None
        return Drawing(image, tuple(copied))

    def drawer(self) -> "PoseGenerator":
        """The generator that does the drawing: this one, unless it wraps another."""
        return self

    def attention_layers(self) -> dict[int, nn.Module]:
        """The layers that copy from the source, by their queries' height, lowest first. Each takes (q, k, v)."""
        return {}

    def forward(self, source: Tensor, source_pose: Tensor, target_pose: Tensor, *maps: Maps) -> Tensor:
        return self.draw(self.encode_source(source, source_pose, *maps[:1]), target_pose, *maps[1:])


class CustomGenerator(PoseGenerator):
    """The class that `generator.network` names. It needs only `forward(source, source_pose, target_pose)`.

    This adapter checks what it returns, and words its failures. Whichever of `encode_source` with `draw`, and
    `attention_layers` it has are used too.
    """

    def __init__(self, spec: Spec, architecture: Architecture, attention: AttentionPlan, backend: Backend) -> None:
        super().__init__(architecture, attention)
        offered = {"architecture": lambda: architecture, "attention": lambda: attention}
        self.network: Any = build_module(spec, "generator.network", offered, backend=backend)
        self.spec, self.subject = spec, f"generator.network: {spec['_target_']}"
        # A subclass of ours that overrides `forward` alone inherits two halves which would pass its change by.
        owner = next(x for x in type(self.network).__mro__ if {"forward", "draw", "encode_source"} & set(vars(x)))
        self.encodes = hasattr(self.network, "encode_source") and bool({"draw", "encode_source"} & set(vars(owner)))
        drawing: Any = self.network.draw if self.encodes else self.network.forward
        self.sees_target = "target" in inspect.signature(drawing).parameters

    def encode_source(self, images: Tensor, poses: Tensor, *maps: Maps) -> Any:
        if images.ndim == 5 and images.shape[1] == 1:
            images, poses, maps = tree_map(lambda x: x[:, 0], (images, poses, maps))
        self.drawer().recompute = self.recompute
        with blamed_on(self.subject):
            return self.network.encode_source(images, poses, *maps) if self.encodes else (images, poses, *maps)

    def draw(self, code: Any, pose: Tensor, *maps: Maps, **truth: Tensor) -> Tensor:
        inputs = (code, pose) if self.encodes else (*code[:2], pose, *code[2:])
        with blamed_on(self.subject):
            image = (self.network.draw if self.encodes else self.network)(*inputs, *maps, **truth)
        shape = len(pose), 3, self.architecture.height, self.architecture.width
        return check_shape(image, shape, self.subject, "images (B, 3, H, W)").to(pose.dtype)

    def drawer(self) -> PoseGenerator:
        return self.network if isinstance(self.network, PoseGenerator) else self

    def attention_layers(self) -> dict[int, nn.Module]:
        return getattr(self.network, "attention_layers", dict)()
