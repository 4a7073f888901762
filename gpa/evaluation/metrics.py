"""The table of built-in metrics: what each is called, how it reads, and how it is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import torch

from gpa.downloads import DOWNLOADS, MissingWeights
from gpa.evaluation import features, pair_metrics
from gpa.evaluation.features import Features
from gpa.evaluation.pair_metrics import ExtraMetric, PairMetric
from gpa.evaluation.protocols import GREY, Protocol
from gpa.evaluation.set_metrics import SetMetric, frechet_distances, inception_scores, kernel_distances
from gpa.losses.perceptual import Distance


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


_LOADERS: dict[str, Callable[[Path | None, torch.device, str], Any]] = {
    "detector": pair_metrics.people_finder,
    "inception": features.standard_inception,
    "legacy_inception": features.legacy_inception,
    "alexnet": partial(features.lpips, "alex"),
    "vgg": partial(features.lpips, "vgg"),
    "resnet50": features.resnet50,
    "dinov2": features.dinov2,
}


@dataclass(frozen=True)
class OnSets:
    """How a metric on sets gets from a network's features to its value."""

    measure: SetMetric
    against_real: bool = True
    masked: float | None = None  # the level of all that lies outside the pose mask, if the network is not to see it
    at_all: int = 10  # images, below which it has no value
    fewest: int = 20  # images, below which a report or a card shows no figure
    enough: int = 0  # images, below which it is biased


@dataclass(frozen=True)
class Metric:
    """A metric as tables show it. `on_pairs` is a `PairMetric`, but takes the `network` first if there is one."""

    label: str
    meaning: str
    on_pairs: Callable[..., list[float]] | None = None
    network: str | None = None  # its name in `Weights`
    higher_is_better: bool = False
    decimals: int = 4
    on_sets: OnSets | None = None
    needs: str | None = None  # what a target must have for the metric to apply to it
    of_truth: bool = False  # the true photos are scored too, since they do not get a perfect score


def _masked(metric: Metric, rest: str, **how: Any) -> Metric:
    """A metric's variant that sees only the target's pose mask. `rest` says what the other pixels become."""
    meaning = f"{metric.label} with everything but the person's skeleton and its surroundings {rest}."
    return replace(metric, label=f"Mask-{metric.label}", meaning=meaning, needs="a joint inside the image", **how)


def _distance(label: str, network: str, note: str) -> Metric:
    meaning = f"Perceptual distance to the truth in {DOWNLOADS[network].title}'s features. {note}"
    return Metric(label, meaning, pair_metrics.stage_distance, network)


def _frechet(label: str, network: str, note: str) -> Metric:
    meaning = f"Fréchet distance between the outputs and real photos in {DOWNLOADS[network].title}'s features. {note}"
    on_sets = OnSets(frechet_distances, fewest=50, enough=2048)  # the number of features
    return Metric(label, meaning, network=network, decimals=2, on_sets=on_sets)


def _kernel(label: str, network: str, note: str = "It is unbiased, so it can be negative.") -> Metric:
    meaning = f"Kernel distance between the outputs and real photos in {DOWNLOADS[network].title}'s features. {note}"
    return Metric(label, meaning, network=network, on_sets=OnSets(kernel_distances))


_INCEPTION_SCORE = OnSets(inception_scores, against_real=False, at_all=20)  # it is 1 for splits of one image
_SSIM = Metric(
    "SSIM",
    "Structural similarity to the truth; 1 is perfect. Blur and a plain background raise it.",
    pair_metrics.similarity,
    higher_is_better=True,
)
_LPIPS = _distance("LPIPS", "alexnet", "Its channels have learned weights.")
_LPIPS_VGG = _distance("LPIPS-VGG", "vgg", "Published tables use AlexNet, which gives lower values.")
_IS = Metric(
    "IS",
    "Inception score: how distinct and varied the outputs are. The copied sources give that of real photos.",
    network="inception",
    higher_is_better=True,
    decimals=3,
    on_sets=_INCEPTION_SCORE,
)
METRICS: dict[str, Metric] = {
    "ssim": _SSIM,
    "mask_ssim": _masked(_SSIM, "blacked out", on_pairs=pair_metrics.masked_similarity),
    "psnr": Metric(
        "PSNR",
        "Peak signal-to-noise ratio against the truth, in dB.",
        pair_metrics.psnr,
        higher_is_better=True,
        decimals=2,
    ),
    "l1": Metric("L1", "Mean absolute error of the pixels, from 0 to 1.", pair_metrics.l1),
    "lpips": _LPIPS,
    "lpips_vgg": _LPIPS_VGG,
    "mask_lpips": _masked(_LPIPS, "grey", on_pairs=pair_metrics.masked_stage_distance),
    "mask_lpips_vgg": _masked(_LPIPS_VGG, "grey", on_pairs=pair_metrics.masked_stage_distance),
    "garment_delta_e": Metric(
        "Garment ΔE",
        "Difference between the torso's mean colour and the truth's, in CIELAB units.",
        pair_metrics.garment_delta_e,
        decimals=2,
        needs="both shoulders and both hips",
    ),
    "pck": Metric(
        "PCK",
        "The share of the target's joints that a detector finds in place. Compare it with the real photos' own.",
        pair_metrics.correct_keypoints,
        network="detector",
        higher_is_better=True,
        decimals=3,
        needs="two joints of the head",
        of_truth=True,
    ),
    "resnet_distance": _distance("ResNet distance", "resnet50", "It is not LPIPS."),
    "dino_distance": Metric(
        "DINO distance",
        "1 − the cosine between DINOv2's descriptions of the output and the truth.",
        pair_metrics.cosine_distance,
        network="dinov2",
    ),
    "test_loss": Metric("Test loss", "The perceptual loss of training, taken on these pairs."),  # it needs the model
    "fid": _frechet("FID", "inception", "It compares them as sets."),
    "kid": _kernel("KID", "inception"),
    "legacy_fid": _frechet("Legacy FID", "legacy_inception", "It uses the training photos, as most papers do."),
    "legacy_kid": _kernel("Legacy KID", "legacy_inception", "It uses the training photos, and can be negative."),
    "is": _IS,
    "mask_is": _masked(_IS, "blacked out", on_sets=replace(_INCEPTION_SCORE, masked=0)),
    "resnet_frechet": _frechet("ResNet Fréchet", "resnet50", "It is not FID."),
    "dino_kid": replace(_kernel("DINO KID", "dinov2"), decimals=3),
    "figure_kid": Metric(
        "Figure KID",
        "DINO KID with everything but the person's skeleton and its surroundings grey, so that a scene earns nothing.",
        network="dinov2",
        decimals=3,
        on_sets=OnSets(kernel_distances, masked=GREY),
    ),
}


@dataclass
class Metrics:
    """The metrics of one evaluation, ready to use, and the reason for each that could not be made."""

    on_pairs: dict[str, PairMetric] = field(default_factory=dict)
    on_sets: dict[str, Features] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    extra: dict[str, ExtraMetric] = field(default_factory=dict)
    loss: tuple[str, Distance] | None = None  # for test_loss: the distance, with its kind
    named: bool = True  # the user chose them


def make_metrics(
    names: Sequence[str], protocol: Protocol, weights: Weights, device: torch.device, option: str = "weights"
) -> Metrics:
    """The built-in metrics among `names`, except `test_loss`. One whose weights cannot be had gets the reason."""

    @cache  # so that one pass of a network serves all of its metrics, and a failed download is not tried again
    def load(network: str) -> Any:
        try:
            return _LOADERS[network](getattr(weights, network), device, f"{option}.{network}")
        except MissingWeights as error:
            return error

    metrics = Metrics()
    for name, metric in ((name, metric) for name, metric in METRICS.items() if name in names):
        needed = "legacy_inception" if name == "fid" and protocol.legacy_fid else metric.network
        network: Any = needed and load(needed)
        if isinstance(network, MissingWeights):
            metrics.unavailable[name] = str(network)
        elif metric.on_pairs:
            metrics.on_pairs[name] = partial(metric.on_pairs, network) if needed else metric.on_pairs
        elif metric.on_sets:
            metrics.on_sets[name] = network
    return metrics


def on_sets(name: str) -> OnSets:
    """How this metric compares sets."""
    return cast(OnSets, METRICS[name].on_sets)
