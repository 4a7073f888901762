"""The table of built-in metrics: what each is called, how it reads, and how it is made."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import cast

import torch

from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.evaluation import features, pair_metrics
from gpa.evaluation.extra_metrics import ExtraMetric
from gpa.evaluation.features import Features
from gpa.evaluation.pair_metrics import PairMetric
from gpa.evaluation.protocols import Protocol
from gpa.evaluation.set_metrics import SetMetric, frechet_distances, inception_scores, kernel_distances
from gpa.inference.detector import Detector


@dataclass(frozen=True)
class Weights:
    """Local files for the metrics' networks; None downloads them."""

    inception: Path | None = None
    legacy_inception: Path | None = None
    alexnet: Path | None = None
    resnet50: Path | None = None
    loss: Path | None = None
    dinov2: Path | None = None
    detector: Path | None = None
    vgg: Path | None = None


_LOADERS: dict[str, Callable[[Path | None, torch.device, str], Features]] = {
    "inception": features.standard_inception,
    "legacy_inception": features.legacy_inception,
    "alexnet": partial(features.lpips, "alex"),
    "vgg": partial(features.lpips, "vgg"),
    "resnet50": features.resnet50,
    "dinov2": features.dinov2,
}


@dataclass(frozen=True)
class _Networks:
    """What the metrics are made from. Each network is loaded once, so that one pass of it serves all of its metrics."""

    protocol: Protocol
    weights: Weights
    device: torch.device
    option: str  # names `weights` in messages
    _loaded: dict[str, Features | MissingWeights] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Features:
        """The network of this name in `Weights`. A download that failed is not tried again for the next metric."""
        if name not in self._loaded:
            try:
                self._loaded[name] = _LOADERS[name](getattr(self.weights, name), self.device, f"{self.option}.{name}")
            except MissingWeights as error:
                self._loaded[name] = error
        if isinstance(loaded := self._loaded[name], MissingWeights):
            raise loaded
        return loaded

    def pck(self) -> PairMetric:
        detector = Detector(self.weights.detector, self.device, option=f"{self.option}.detector")
        _ = detector.network  # absent weights show now
        return partial(pair_metrics.correct_keypoints, detector.people)


@dataclass(frozen=True)
class OnSets:
    """How a metric on sets gets from a network's features to its value."""

    measure: SetMetric
    against_real: bool = True
    masked: bool = False  # the network sees only what lies inside the target's pose mask
    at_all: int = 10  # images, below which it has no value
    fewest: int = 20  # images, below which a report or a card shows no figure
    enough: int = 0  # images, below which it is biased


@dataclass(frozen=True)
class Metric:
    """A metric as tables show it. `make` gives a `PairMetric`, or with `on_sets` the network that it needs."""

    label: str
    meaning: str
    make: Callable[[_Networks], PairMetric | Features] | None = None
    higher_is_better: bool = False
    decimals: int = 4
    on_sets: OnSets | None = None
    needs: str | None = None  # what a target must have for the metric to apply to it
    of_truth: bool = False  # the true photos are scored too, since they do not get a perfect score


_FRECHET = OnSets(frechet_distances, fewest=50, enough=2048)  # the number of features
_KERNEL = OnSets(kernel_distances)
_INCEPTION_SCORE = OnSets(inception_scores, against_real=False, at_all=20)  # it is 1 for splits of one image
METRICS: dict[str, Metric] = {
    "ssim": Metric(
        "SSIM",
        "Structural similarity to the truth; 1 is perfect. Blur and a plain background raise it.",
        lambda given: partial(pair_metrics.similarity, given.protocol),
        higher_is_better=True,
    ),
    "mask_ssim": Metric(
        "Mask-SSIM",
        "SSIM with everything but the person's skeleton and its surroundings blacked out.",
        lambda _: pair_metrics.masked_similarity,
        higher_is_better=True,
        needs="a joint inside the image",
    ),
    "psnr": Metric(
        "PSNR",
        "Peak signal-to-noise ratio against the truth, in dB.",
        lambda _: pair_metrics.psnr,
        higher_is_better=True,
        decimals=2,
    ),
    "l1": Metric("L1", "Mean absolute error of the pixels, from 0 to 1.", lambda _: pair_metrics.l1),
    "lpips": Metric(
        "LPIPS",
        "Learned perceptual distance to the truth, on AlexNet.",
        lambda given: partial(pair_metrics.stage_distance, given["alexnet"]),
    ),
    "lpips_vgg": Metric(
        "LPIPS-VGG",
        "Learned perceptual distance to the truth, on VGG-16. Published tables use AlexNet, which gives lower values.",
        lambda given: partial(pair_metrics.stage_distance, given["vgg"]),
    ),
    "mask_lpips": Metric(
        "Mask-LPIPS",
        "LPIPS with everything but the person's skeleton and its surroundings grey.",
        lambda given: partial(pair_metrics.masked_stage_distance, given["alexnet"]),
        needs="a joint inside the image",
    ),
    "mask_lpips_vgg": Metric(
        "Mask-LPIPS-VGG",
        "LPIPS-VGG with everything but the person's skeleton and its surroundings grey.",
        lambda given: partial(pair_metrics.masked_stage_distance, given["vgg"]),
        needs="a joint inside the image",
    ),
    "garment_delta_e": Metric(
        "Garment ΔE",
        "Difference between the torso's mean colour and the truth's, in CIELAB units.",
        lambda _: pair_metrics.garment_delta_e,
        decimals=2,
        needs="both shoulders and both hips",
    ),
    "pck": Metric(
        "PCK",
        "The share of the target's joints that a detector finds in place. Compare it with the real photos' own.",
        _Networks.pck,
        higher_is_better=True,
        decimals=3,
        needs="two joints of the head",
        of_truth=True,
    ),
    "resnet_distance": Metric(
        "ResNet distance",
        "Perceptual distance to the truth in ResNet-50's features. It is not LPIPS.",
        lambda given: partial(pair_metrics.stage_distance, given["resnet50"]),
    ),
    "dino_distance": Metric(
        "DINO distance",
        "1 − the cosine between DINOv2's descriptions of the output and the truth.",
        lambda given: partial(pair_metrics.cosine_distance, given["dinov2"]),
    ),
    "test_loss": Metric("Test loss", "The perceptual loss of training, taken on these pairs."),  # it needs the model
    "fid": Metric(
        "FID",
        "Fréchet Inception distance between the outputs and real photos, as sets.",
        lambda given: given["legacy_inception" if given.protocol.legacy_fid else "inception"],
        decimals=2,
        on_sets=_FRECHET,
    ),
    "kid": Metric(
        "KID",
        "Kernel Inception distance between the outputs and real photos. It is unbiased, so it can be negative.",
        itemgetter("inception"),
        on_sets=_KERNEL,
    ),
    "legacy_fid": Metric(
        "Legacy FID",
        "FID as most pose-transfer papers compute it: torchvision's Inception, against the training photos.",
        itemgetter("legacy_inception"),
        decimals=2,
        on_sets=_FRECHET,
    ),
    "legacy_kid": Metric(
        "Legacy KID",
        "KID on legacy FID's features and photos. It is unbiased, so it can be negative.",
        itemgetter("legacy_inception"),
        on_sets=_KERNEL,
    ),
    "is": Metric(
        "IS",
        "Inception score: how distinct and varied the outputs are. The copied sources give that of real photos.",
        itemgetter("inception"),
        higher_is_better=True,
        decimals=3,
        on_sets=_INCEPTION_SCORE,
    ),
    "mask_is": Metric(
        "Mask-IS",
        "The Inception score with everything but the person's skeleton and its surroundings blacked out.",
        itemgetter("inception"),
        higher_is_better=True,
        decimals=3,
        on_sets=replace(_INCEPTION_SCORE, masked=True),
    ),
    "resnet_frechet": Metric(
        "ResNet Fréchet",
        "Fréchet distance between the outputs and real photos in ResNet-50's features. It is not FID.",
        itemgetter("resnet50"),
        decimals=2,
        on_sets=_FRECHET,
    ),
    "dino_kid": Metric(
        "DINO KID",
        "KID between the outputs and real photos in DINOv2's features.",
        itemgetter("dinov2"),
        decimals=3,
        on_sets=_KERNEL,
    ),
}
METRIC_NAMES: tuple[str, ...] = tuple(METRICS)


@dataclass
class Metrics:
    """The metrics of one evaluation, ready to use, and the reason for each that could not be made."""

    on_pairs: dict[str, PairMetric] = field(default_factory=dict)
    on_sets: dict[str, Features] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    extra: dict[str, ExtraMetric] = field(default_factory=dict)
    named: bool = True  # the user chose them


def make_metrics(
    names: Sequence[str], protocol: Protocol, weights: Weights, device: torch.device, option: str = "weights"
) -> Metrics:
    """The built-in metrics among `names`, except `test_loss`. One whose weights cannot be had gets the reason."""
    metrics, networks = Metrics(), _Networks(protocol, weights, device, option)
    for name, metric in METRICS.items():
        if name not in names or not metric.make:
            continue
        try:
            if isinstance(made := metric.make(networks), Features):
                metrics.on_sets[name] = made
            else:
                metrics.on_pairs[name] = made
        except MissingWeights as error:
            metrics.unavailable[name] = str(error)
    return metrics


def on_sets(name: str) -> OnSets:
    """How this metric compares sets."""
    return cast(OnSets, METRICS[name].on_sets)


def refuse_unknown(names: Sequence[str], extra: Collection[str], option: str) -> None:
    """Refuse a name in the list `option` that is neither built in nor among the user's `extra` metrics."""
    for name in names:
        if name not in METRICS and name not in extra:
            raise UserError(f"{option}={name} is not possible. Choose among {', '.join([*METRICS, *extra])}.")
