"""The metrics with a value for each pair. Each compares several outputs for one pair with its truth."""

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np
import torch.nn.functional as F
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio
from torch import Tensor

from gpa.data.poses.files import choose_person
from gpa.data.poses.pose import Pose, points_of
from gpa.evaluation.features import Features
from gpa.evaluation.garment import mean_lab, torso_mask
from gpa.evaluation.protocols import GREY, PROTOCOLS, Protocol, View

PairMetric = Callable[[Sequence[View], View, Pose], list[float]]
"""From the outputs for one pair, its truth, and the truth's pose in its picture: a value for each, or NaN."""

_HEAD = [0, 1, 14, 15, 16, 17]  # the nose, the neck, the eyes and the ears
_MAX_PSNR = 100.0  # a perfect output's is infinite, which would swallow the mean


def similarity(protocol: Protocol, outputs: Sequence[View], truth: View, _: Pose) -> list[float]:
    """SSIM, with the protocol's window and data range."""
    return [protocol.ssim(x, truth) for x in outputs]


def masked_similarity(outputs: Sequence[View], truth: View, pose: Pose) -> list[float]:
    """Masked SSIM. Only PATN defines it, so it has that protocol's window and data range on every canvas."""
    if not (mask := truth.mask_of(pose)).any():
        return [math.nan] * len(outputs)
    return similarity(PROTOCOLS["patn"], [x.masked(mask) for x in outputs], truth.masked(mask), pose)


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
    colour = mean_lab(truth.picture[torso])
    return [float(np.linalg.norm(mean_lab(x.picture[torso]) - colour)) for x in outputs]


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
        compared = zip_longest(stages, real, network.channel_weights, fillvalue=1)
        return float(sum((weight * (a - b) ** 2).sum(0).mean() for a, b, weight in compared))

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
