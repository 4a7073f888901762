"""The adapter around a user's generator. It checks what that returns, and words its failures."""

from typing import Any

from torch import Tensor, nn

from gpa.attention.backends import Backend
from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.models.protocol import PoseGenerator
from gpa.plugins import Spec, blamed_on, build_module, check_shape


class CustomGenerator(PoseGenerator):
    """The class that `generator.network` names. It needs only `forward(source, source_pose, target_pose)`.

    Whichever of `encode_source` with `draw`, and `attention_layers` it has are used too.
    """

    def __init__(self, spec: Spec, architecture: Architecture, attention: AttentionPlan, backend: Backend) -> None:
        super().__init__(architecture, attention)
        offered = {"architecture": lambda: architecture, "attention": lambda: attention}
        self.network: Any = build_module(spec, "generator.network", offered, backend=backend)
        self.spec, self.subject = spec, f"generator.network: {spec['_target_']}"
        # A subclass of ours that overrides `forward` alone inherits two halves which would pass its change by.
        owner = next(x for x in type(self.network).__mro__ if {"forward", "draw", "encode_source"} & set(vars(x)))
        self.encodes = hasattr(self.network, "encode_source") and bool({"draw", "encode_source"} & set(vars(owner)))

    def encode_source(self, images: Tensor, poses: Tensor) -> Any:
        if images.ndim == 5 and images.shape[1] == 1:
            images, poses = images[:, 0], poses[:, 0]
        self.drawer().recompute = self.recompute
        with blamed_on(self.subject):
            return self.network.encode_source(images, poses) if self.encodes else (images, poses)

    def draw(self, code: Any, pose: Tensor) -> Tensor:
        with blamed_on(self.subject):
            image = self.network.draw(code, pose) if self.encodes else self.network(*code, pose)
        shape = len(pose), 3, self.architecture.height, self.architecture.width
        return check_shape(image, shape, self.subject, "images (B, 3, H, W)").to(pose.dtype)

    def drawer(self) -> PoseGenerator:
        return self.network if isinstance(self.network, PoseGenerator) else self

    def attention_layers(self) -> dict[int, nn.Module]:
        return getattr(self.network, "attention_layers", dict)()
