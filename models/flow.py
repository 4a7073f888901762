"""Flow priors: they send each query to a place φ in the source, by adding −c·‖φ − x‖² to the logit of the key at x.

That logit is written as one dot product, so any exact attention layer follows the flow, and GPA's routing follows it
too. Places are in the level's pixels from its centre, and stay in float32.
"""

import math
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.data.poses.heatmaps import draw_heatmaps
from gpa.data.poses.pose import JOINTS
from gpa.models.architecture import Architecture, Guide
from gpa.models.geometry.bones import pixel_places
from gpa.models.geometry.pose_map import Guidance, rescaled
from gpa.models.geometry.warp import FACING
from gpa.models.ops.constants import built_once
from gpa.models.protocol import Copied

FLOW_CHANNELS = 5  # that the flow takes from the queries and keys, with one source
FAINT = 1e-4  # a source with this little of the weight keeps a finite position and logit

# Stored models rely on these.
_GUIDED_OFFSET = 30  # pixels for each unit, so that φ can move by a pixel within a few hundred steps
_OFFSET_BOUND = 1.5  # pixels by which a bounded level may depart from the guide
_STEERED_OFFSET = 0.3  # half-heights for each unit
_REFINING_OFFSET = 1.0  # the level's pixels for each unit
_REFINING_WINDOW = 1 / 8  # of the height, over which the flow from below is smoothed
_JOINT_SIGMA = 0.5  # the heatmaps' σ in a level's pixels, over the root of its height: from 23 px of 256 down to 8
_JOINT_PULL = 5.0  # of a heatmap's slope, against that of the flow


class Flow(NamedTuple):
    """For each query and source: φ (B, S, 2, H, W), its sharpness c (B, S, 1, H, W), and a logit for that source."""

    place: Tensor
    sharpness: Tensor
    preference: Tensor | float


class Cues(NamedTuple):
    """What a flow prior can go by: the target's pose, the guide's map, and what the level below copied."""

    pose: Tensor | None = None
    guidance: Guidance | None = None
    below: Copied | None = None


class GuidedFlow(nn.Module):
    """The flow of the map between the two poses. An offset, the sharpness and a preference among sources are learnt.

    With `guide.anchored`, all levels but the finest are bounded. At a high learning rate they otherwise wander off
    before the network has learnt to use what they copy, and no gradient brings them back.
    """

    def __init__(self, guide: Guide, finest: bool, channels: int) -> None:
        super().__init__()
        self.followed, self.bounded = guide.coordinates, guide.anchored and not finest
        self.content = channels - FLOW_CHANNELS
        self.scale = guide.content_gain * self.content**-0.25  # on all that the queries' and keys' convolutions give
        self.sharpness = nn.Parameter(torch.tensor([math.log(3.0 if finest else 1.0)]))
        self.facing = nn.Parameter(torch.tensor([FACING]))

    def forward(self, corrections: Tensor, sources: int, cues: Cues) -> Flow:
        """`corrections` (B, 3, H, W) are the network's, to the place and to the sharpness."""
        batch, _, height, width = corrections.shape
        guidance = cast(Guidance, cues.guidance)
        place, confidence = guidance.position, guidance.confidence
        if (factor := place.shape[2] // height) > 1:
            place, confidence = F.avg_pool2d(place, factor) / factor, F.avg_pool2d(confidence, factor)
        place, confidence = place.unflatten(0, (batch, sources)), confidence.unflatten(0, (batch, sources))

        offset, sharper = (self.scale * corrections.contiguous())[:, None].split([2, 1], 2)
        if self.bounded:
            place = place.add(offset.tanh(), alpha=_OFFSET_BOUND)
            log_sharpness = sharper.add(self.sharpness, alpha=1 / 4).tanh()  # from −1 to 1
        else:
            place = place.add(offset, alpha=_GUIDED_OFFSET)
            log_sharpness = self.sharpness.add(sharper, alpha=4).clamp(max=3)
        sharpness = log_sharpness.exp() * (confidence if self.followed else torch.zeros_like(confidence))
        if sources == 1:  # softmax ignores a preference, and every parameter should have a gradient
            return Flow(place, sharpness, 0 * self.facing)

        # A wide Gaussian sums to more than a narrow one, which would favour the source that is least sure.
        preference = ((confidence + 1e-3) * (sharpness + math.pi / (height * width))).log()
        facing = guidance.facing.view(batch, sources, 1, 1, 1)
        preference = preference + self.facing * (facing - facing.mean(1, keepdim=True))
        return Flow(place, sharpness, preference)


class SteeredFlow(nn.Module):
    """The flow that the level below found; at the lowest level, none. An offset and the sharpness are learnt.

    GPA's routing follows the flow, which has a gradient, so the choice of the relevant keys is learnt too.

    A fine level's features are too few and too smooth to say where within a few pixels a match lies. So one that
    `refines` adds the joints' heatmaps to its queries and keys, and its offset is small.
    """

    def __init__(self, architecture: Architecture, level: int, refines: bool) -> None:
        super().__init__()
        height, channels = architecture.levels[level]
        self.zoom, self.content = height / architecture.height, channels - FLOW_CHANNELS
        self.scale = self.content**-0.25  # the 1/√C of plain Euclidean logits
        self.first_sharpness = 0.1 if level == 0 else 2.0 if self.zoom == 1 else 0.6  # per squared pixel
        self.offset = _REFINING_OFFSET * 2 / height if refines else _STEERED_OFFSET
        self.window = max(3, int(height / 2 * _REFINING_WINDOW) | 1) if refines else 3
        self.log_joint_weights = nn.Parameter(torch.zeros(len(JOINTS), 1, 1)) if refines else None

    def with_joints(self, content: Tensor, poses: Tensor) -> Tensor:
        """Queries or keys (B, C, H, W), with the heatmaps of these poses (B, 18, 3) if this level refines."""
        if self.log_joint_weights is None:
            return content
        height, width = content.shape[2:]
        sigma = _JOINT_SIGMA * math.sqrt(height)
        heatmaps = draw_heatmaps(rescaled(poses, self.zoom), (width, height), sigma * 256 / height)
        weights = self.log_joint_weights.exp() * (math.sqrt(_JOINT_PULL * self.first_sharpness) * sigma / self.scale)
        return torch.cat([content.permute(0, 2, 3, 1), (heatmaps * weights).permute(0, 2, 3, 1)], 3).permute(0, 3, 1, 2)

    def forward(self, corrections: Tensor, sources: int, cues: Cues) -> Flow:
        """`corrections` (B, 3, H, W) are the network's, to the place and to the sharpness."""
        height, width = corrections.shape[2:]
        offset, sharper = corrections.contiguous()[:, None].expand(-1, sources, -1, -1, -1).split([2, 1], 2)
        shift = self.offset * offset
        preference: Tensor | float = 0.0
        if (below := cues.below) is not None:
            unmoved = pixel_places(height // 2, width // 2, corrections.device) * (4 / height)
            shift = shift + _enlarged(below.position - unmoved, self.window)
            preference = (_enlarged(below.share, 3) + FAINT).log() if sources > 1 else 0.0
        place = pixel_places(height, width, corrections.device) + shift * (height / 2)
        sharpness = (math.log(self.first_sharpness) + 4 * sharper).clamp(max=2).exp()
        return Flow(place, sharpness, preference)


def for_each_source(features: Tensor, sources: int, batch: int) -> Tensor:
    """Features (F, H, W) as an image (B, S·F, S·H, W) in which each stacked source has F channels of its own."""
    own = torch.eye(sources, dtype=features.dtype, device=features.device)
    slots = own[:, None, None, :, None] * features.permute(1, 2, 0)[:, :, None]
    return slots.flatten(3).flatten(0, 1).permute(2, 0, 1).expand(batch, -1, -1, -1)


@built_once
def _place_slots(batch: int, sources: int, height: int, width: int, device: torch.device) -> Tensor:
    """2·x, −‖x‖² and −1 for the keys at x, in each source's own channels: (B, S·H, W, 4·S)."""
    places = pixel_places(height, width, device)
    features = torch.cat([2 * places, -places.square().sum(0, keepdim=True), -torch.ones_like(places[:1])])
    return for_each_source(features, sources, batch).permute(0, 2, 3, 1)


def keys_with_places(keys: Tensor, sources: int, weight: Tensor | float = 1.0) -> Tensor:
    """The stacked sources' keys (B, C, S·H, W) with their places, for logits −weight·‖q−k‖² − c·‖φ − x‖²."""
    slots = _place_slots(keys.shape[0], sources, keys.shape[2] // sources, keys.shape[3], keys.device)
    rows = keys.permute(0, 2, 3, 1)
    lengths = (rows * rows).sum(3, keepdim=True)
    return torch.cat([(2 * weight) * rows, -weight * lengths, slots], 3).permute(0, 3, 1, 2)


def queries_with_flow(queries: Tensor, flow: Flow) -> Tensor:
    """Queries (B, C, H, W) with their flow: the other factor of `keys_with_places`."""
    pull = flow.sharpness * flow.place
    constant = (pull * flow.place).sum(2, keepdim=True) - flow.preference
    slots = torch.cat([pull, flow.sharpness, constant], 2).flatten(1, 2).permute(0, 2, 3, 1)
    return torch.cat([queries.permute(0, 2, 3, 1), F.pad(slots, (1, 0), value=1)], 3).permute(0, 3, 1, 2)


def _enlarged(field: Tensor, window: int) -> Tensor:
    """A field (B, S, F, h, w), averaged over a window of so many pixels, and at twice the size."""
    smooth = F.avg_pool2d(field.flatten(0, 1), (window, 1), 1, (window // 2, 0), count_include_pad=False)
    smooth = F.avg_pool2d(smooth, (1, window), 1, (0, window // 2), count_include_pad=False)
    return F.interpolate(smooth, scale_factor=2.0, mode="bilinear").unflatten(0, field.shape[:2])
