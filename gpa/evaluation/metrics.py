"""The metrics. Each sees the images go by once, and keeps only running sums for each row of the table."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gpa.data.canvas import to_signed
from gpa.errors import UserError
from gpa.evaluation.frechet import Moments, frechet_distance
from gpa.evaluation.protocols import Protocol, View
from gpa.evaluation.ssim import ssim
from gpa.losses.perceptual import LpipsDistance
from gpa.pretrained import MissingWeights, fid_inception, resnet_stages

MetricName = Literal["ssim", "l1", "fid", "lpips", "resnet_frechet"]
METRIC_NAMES: tuple[MetricName, ...] = get_args(MetricName)


@dataclass(frozen=True)
class Weights:
    """Local files for the metrics' networks; None downloads them."""

    inception: Path | None = None
    alexnet: Path | None = None
    resnet50: Path | None = None


class Metric(ABC):
    @abstractmethod
    def add(self, row: str, output: View, truth: View) -> None: ...

    def add_real(self, real: View) -> None:  # noqa: B027
        """Called once for each distinct real image."""

    @abstractmethod
    def result(self, row: str) -> float: ...


class _MeanOverPairs(Metric):
    def __init__(self) -> None:
        self._values: dict[str, list[float]] = defaultdict(list)

    @abstractmethod
    def measure(self, output: View, truth: View) -> float: ...

    def add(self, row: str, output: View, truth: View) -> None:
        self._values[row].append(self.measure(output, truth))

    def result(self, row: str) -> float:
        return float(np.mean(self._values[row]))


class _Ssim(_MeanOverPairs):
    def __init__(self, protocol: Protocol) -> None:
        super().__init__()
        self.protocol = protocol

    def measure(self, output: View, truth: View) -> float:
        return ssim(output.canvas, truth.canvas, self.protocol.sigma, self.protocol.data_range(output))


class _L1(_MeanOverPairs):
    def measure(self, output: View, truth: View) -> float:
        return float(np.abs(output.picture.astype(np.int16) - truth.picture).mean() / 255)


class _Lpips(_MeanOverPairs):
    def __init__(self, weights: Path | None, device: torch.device) -> None:
        super().__init__()
        self.distance, self.device = LpipsDistance("alex", weights, "weights.alexnet").to(device), device

    def measure(self, output: View, truth: View) -> float:
        if min(truth.canvas.shape[:2]) < 31:
            raise UserError("LPIPS needs images of at least 31 × 31 px. Leave it out, as in metrics=[ssim,l1].")
        images = (to_signed(torch.tensor(view.canvas, device=self.device)[None]) for view in (output, truth))
        return float(self.distance(*images))


class Frechet(Metric):
    """Compares the outputs with the real images as sets, so it needs no truth for any one of them."""

    _REAL = "real"

    def __init__(self, features: Callable[[Tensor], Tensor], device: torch.device) -> None:
        """`features` takes uint8 (1, H, W, 3) to (1, 2048)."""
        self.features, self.device = features, device
        self._moments: dict[str, Moments] = defaultdict(lambda: Moments(2048))

    def add(self, row: str, output: View, truth: View) -> None:
        self._moments[row].add(self.features(torch.tensor(output.canvas, device=self.device)[None]))

    def add_real(self, real: View) -> None:
        self.add(self._REAL, real, real)

    def result(self, row: str) -> float:
        return frechet_distance(self._moments[row], self._moments[self._REAL])


def _fid(weights: Path | None, device: torch.device) -> Metric:
    network = fid_inception(weights, "weights.inception").to(device)
    return Frechet(lambda pixels: network(pixels.permute(0, 3, 1, 2))[0], device)


def _resnet_frechet(weights: Path | None, device: torch.device) -> Metric:
    network = resnet_stages(50, weights, "weights.resnet50").to(device)

    def features(pixels: Tensor) -> Tensor:
        images = F.interpolate(to_signed(pixels), (224, 224), mode="bilinear", antialias=True)
        return network(images)[-1].mean((2, 3))

    return Frechet(features, device)


def make_metrics(
    names: Sequence[MetricName] | None, protocol: Protocol, weights: Weights, device: torch.device
) -> tuple[dict[str, Metric], dict[str, str]]:
    """The metrics, and why others are unavailable. None means all that can be had; one asked for by name must be."""
    makers = {
        "ssim": lambda: _Ssim(protocol),
        "l1": _L1,
        "fid": lambda: _fid(weights.inception, device),
        "resnet_frechet": lambda: _resnet_frechet(weights.resnet50, device),
        "lpips": lambda: _Lpips(weights.alexnet, device),
    }
    metrics: dict[str, Metric] = {}
    unavailable: dict[str, str] = {}
    for name in names or METRIC_NAMES:
        if name == "resnet_frechet" and "fid" in metrics and not names:
            continue  # it stands in for FID, under its own name
        try:
            metrics[name] = makers[name]()
        except MissingWeights as error:
            if names:
                raise
            unavailable[name] = str(error)
    return metrics, unavailable
