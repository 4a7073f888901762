"""The metrics with a value for each pair, ours and users' own. Each compares a pair's outputs with its truth."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from skimage.color import rgb2lab
from skimage.metrics import peak_signal_noise_ratio
from torch import Tensor, nn

from gpa.data.poses.files import choose_person
from gpa.data.poses.pose import Pose, points_of
from gpa.devices import seeded
from gpa.errors import UserError
from gpa.evaluation.features import Features
from gpa.evaluation.protocols import GREY, PROTOCOLS, View, torso_mask
from gpa.inference.detector import Detector
from gpa.losses.sample import Sample
from gpa.plugins import Spec, blamed_on, build, check_shape

PairMetric = Callable[[Sequence[View], View, Pose], list[float]]
"""From the outputs for one pair, its truth, and the truth's pose in its picture: a value for each, or NaN."""

_HEAD = [0, 1, 14, 15, 16, 17]  # the nose, the neck, the eyes and the ears
_MAX_PSNR = 100.0  # a perfect output's is infinite, which would swallow the mean


def similarity(outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    """SSIM, with the protocol's window and data range."""
    return [truth.protocol.ssim(x, truth) for x in outputs]


def masked_similarity(outputs: Sequence[View], truth: View, pose: Pose) -> list[float]:
    """Masked SSIM. Only PATN defines it, so it has that protocol's window and data range on every canvas."""
    if not (mask := truth.mask_of(pose)).any():
        return [math.nan] * len(outputs)
    return [PROTOCOLS["patn"].ssim(x.masked(mask), truth.masked(mask)) for x in outputs]


def psnr(outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    """The peak signal-to-noise ratio on the canvas, in dB."""
    with np.errstate(divide="ignore"):
        return [min(_MAX_PSNR, float(peak_signal_noise_ratio(truth.canvas, x.canvas, data_range=255))) for x in outputs]


def l1(outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    """The mean absolute error of the picture, from 0 to 1."""
    return [float(np.abs(x.picture.astype(np.int16) - truth.picture).mean() / 255) for x in outputs]


def garment_delta_e(outputs: Sequence[View], truth: View, pose: Pose) -> list[float]:
    """The CIE76 distance between the mean colours of the torso."""
    torso = torso_mask(pose, (truth.picture.shape[1], truth.picture.shape[0]))
    if not torso.any():
        return [math.nan] * len(outputs)
    colour = rgb2lab(truth.picture[torso]).mean(0)
    return [float(np.linalg.norm(rgb2lab(x.picture[torso]).mean(0) - colour)) for x in outputs]


def people_finder(file: Path | None, device: torch.device, option: str) -> Callable[[Image.Image], list[Pose]]:
    """The detector of `pck`. It is loaded at once, so that absent weights show."""
    detector = Detector(file, device, option=option)
    _ = detector.network
    return detector.people


def correct_keypoints(
    find_people: Callable[[Image.Image], list[Pose]], outputs: Sequence[View], _: View, pose: Pose
) -> list[float]:
    """PCKh by PATN's rule: the share of the target's joints that are found within half its head's width and height."""
    if len(head := pose[_HEAD][pose[_HEAD, 2] > 0, :2]) < 2:
        return [math.nan] * len(outputs)
    found = (choose_person(find_people(Image.fromarray(x.picture)))[0] for x in outputs)
    right = ((abs(points_of(x) - points_of(pose)) < np.ptp(head, axis=0) / 2).all(1) for x in found)
    return [float(x.sum() / np.count_nonzero(pose[:, 2])) for x in right]


def stage_distance(network: Features, outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    """LPIPS's form: the weighted squared distance of a network's unit-normalised features, summed over its stages."""
    *drawn, real = ([F.normalize(x, dim=0, eps=1e-10) for x in stages] for stages in network.stages([*outputs, truth]))

    def distance(stages: list[Tensor]) -> float:
        compared = zip(stages, real, network.channel_weights or [torch.tensor(1)] * len(real), strict=True)
        return sum(float((weight * (a - b) ** 2).sum(0).mean()) for a, b, weight in compared)

    return [distance(stages) for stages in drawn]


def masked_stage_distance(network: Features, outputs: Sequence[View], truth: View, pose: Pose) -> list[float]:
    """GFLA's masked LPIPS. It masks after scaling to [−1, 1], so the background is grey."""
    if not (mask := truth.mask_of(pose)).any():
        return [math.nan] * len(outputs)
    return stage_distance(network, [x.masked(mask, GREY) for x in outputs], truth.masked(mask, GREY), pose)


def cosine_distance(network: Features, outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    """1 − the cosine between a network's pooled features."""
    features = network.pooled([*outputs, truth])
    return (1 - F.cosine_similarity(features[:-1], features[-1:])).tolist()


class ExtraMetric:
    """The class that `spec` names, built with its own arguments. `option` is the spec's full name, for messages."""

    def __init__(self, spec: Spec, option: str, device: torch.device) -> None:
        self._measure, self._device = build(spec, option), device
        self._subject = f"{option}: {spec['_target_']}"
        self.about = {"class": spec, "higher_is_better": bool(getattr(self._measure, "higher_is_better", False))}
        if isinstance(self._measure, nn.Module):
            self._measure.to(device).eval()

    def __call__(self, sample: Sample) -> list[float]:
        """A value for each image of the sample, or NaN where the metric does not apply."""
        # A copy, since a class that works in place would otherwise change what the next one sees.
        own: dict[str, Any] = {
            name: x.to(self._device, copy=True) for name, x in vars(sample).items() if torch.is_tensor(x)
        }
        with blamed_on(self._subject):
            result = self._measure(replace(sample, **own))
        values = check_shape(result, (len(sample.output),), self._subject, "one value for each image").float().tolist()
        if any(map(math.isinf, values)):
            raise UserError(f"{self._subject} returned an infinite value. Bound it, or return NaN to skip that pair.")
        return values


def make_extra_metrics(specs: Mapping[str, Spec], option: str, device: torch.device) -> dict[str, ExtraMetric]:
    """The metrics that the mapping `option` names. Every process builds them from the same random numbers."""
    with seeded(0, torch.device("cpu")):
        return {name: ExtraMetric(spec, f"{option}.{name}", device) for name, spec in specs.items()}
