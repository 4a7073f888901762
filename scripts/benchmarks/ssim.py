"""Our SSIM against scikit-image's under each protocol: the time for one pair, and the difference."""

from functools import partial
from typing import Any

import numpy as np
import torch
from measuring import describe_machine, median_seconds, print_table
from skimage.metrics import structural_similarity

from gpa.evaluation.protocols import PROTOCOLS, Protocol
from gpa.evaluation.ssim import ssim

SIZES = ((64, 64), (256, 176), (256, 256), (1101, 750))
CPU = torch.device("cpu")


def row(protocol: Protocol, size: tuple[int, int]) -> list[str]:
    truth, noise = (np.random.default_rng(top).integers(0, top, (*size, 3), np.uint8) for top in (200, 55))
    window, images = protocol.window, (truth + noise, truth)
    options: dict[str, Any] = {"win_size": window.side, "data_range": 255, "channel_axis": 2}
    if window.sigma:
        options |= {"gaussian_weights": True, "sigma": window.sigma, "use_sample_covariance": False}
    ours, theirs = partial(ssim, *images, window, 255), partial(structural_similarity, *images, **options)
    fast, slow = (median_seconds(work, CPU, budget=0.4) * 1e3 for work in (ours, theirs))
    figures = f"{fast:.1f}", f"{slow:.1f}", f"{slow / fast:.1f}×", f"{abs(ours() - theirs()):.0e}"
    return [protocol.name, "{} × {}".format(*size), *figures]


if __name__ == "__main__":
    print(describe_machine(CPU))
    header = ["Protocol", "Size", "Ours, ms", "scikit-image, ms", "Speed-up", "Difference"]
    print_table(header, (row(protocol, size) for protocol in PROTOCOLS.values() for size in SIZES))
