"""The metrics: those with a value for each pair, and those that compare sets of images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
import torch.nn.functional as F

from gpa.data.poses.pose import Pose
from gpa.errors import UserError
from gpa.evaluation.features import Features, legacy_inception, resnet50, standard_inception
from gpa.evaluation.garment import mean_lab, torso_mask
from gpa.evaluation.protocols import Protocol, View
from gpa.evaluation.ssim import ssim
from gpa.losses.perceptual import LpipsDistance
from gpa.pretrained import MissingWeights

MetricName = Literal["ssim", "l1", "fid", "lpips", "garment_delta_e", "resnet_distance", "resnet_frechet", "test_loss"]
METRIC_NAMES: tuple[MetricName, ...] = get_args(MetricName)

PairMetric = Callable[[Sequence[View], View, Pose], list[float]]
"""From the outputs for one pair, its truth, and the truth's pose in its picture: a value for each, or NaN."""


@dataclass(frozen=True)
class Weights:
    """Local files for the metrics' networks; None downloads them."""

    inception: Path | None = None
    legacy_inception: Path | None = None
    alexnet: Path | None = None
    resnet50: Path | None = None
    loss: Path | None = None


@dataclass
class Metrics:
    on_pairs: dict[str, PairMetric] = field(default_factory=dict)
    on_sets: dict[str, Features] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)


def make_metrics(names: Sequence[MetricName], protocol: Protocol, weights: Weights, device: torch.device) -> Metrics:
    """All but `test_loss`, which needs the model. One whose weights cannot be had is listed with the reason."""
    resnet = cache(partial(resnet50, weights.resnet50, device))
    standard = partial(standard_inception, weights.inception, device)
    makers: dict[str, Callable[[], PairMetric | Features]] = {
        "ssim": lambda: partial(_ssim, protocol),
        "l1": lambda: _l1,
        "fid": partial(legacy_inception, weights.legacy_inception, device) if protocol.legacy_fid else standard,
        "lpips": lambda: partial(_lpips, LpipsDistance("alex", weights.alexnet, "weights.alexnet").to(device), device),
        "garment_delta_e": lambda: _garment_delta_e,
        "resnet_distance": lambda: partial(_resnet_distance, resnet()),
        "resnet_frechet": resnet,
    }
    metrics = Metrics()
    for name in filter(names.__contains__, makers):
        try:
            if isinstance(metric := makers[name](), Features):
                metrics.on_sets[name] = metric
            else:
                metrics.on_pairs[name] = metric
        except MissingWeights as error:
            metrics.unavailable[name] = str(error)
    return metrics


def _ssim(protocol: Protocol, outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    return [ssim(x.canvas, truth.canvas, protocol.window, protocol.data_range(x)) for x in outputs]


def _l1(outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    return [float(np.abs(x.picture.astype(np.int16) - truth.picture).mean() / 255) for x in outputs]


def _lpips(distance: LpipsDistance, device: torch.device, outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    if min(truth.canvas.shape[:2]) < 31:
        raise UserError("LPIPS needs images of at least 31 × 31 px. Leave it out, as in metrics=[ssim,l1].")
    images = torch.stack([view.for_network() for view in (*outputs, truth)]).to(device) / 127.5 - 1
    return distance(images[:-1], images[-1:]).tolist()


def _garment_delta_e(outputs: Sequence[View], truth: View, pose: Pose) -> list[float]:
    torso = torso_mask(pose, (truth.picture.shape[1], truth.picture.shape[0]))
    if not torso.any():
        return [math.nan] * len(outputs)
    colour = mean_lab(truth.picture[torso])
    return [float(np.linalg.norm(mean_lab(x.picture[torso]) - colour)) for x in outputs]


def _resnet_distance(network: Features, outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    *drawn, real = ([F.normalize(x, dim=0, eps=1e-10) for x in stages] for stages in network.stages([*outputs, truth]))
    return [float(sum((a - b).square().sum(0).mean() for a, b in zip(x, real, strict=True))) for x in drawn]
