"""The metrics of a whole set of outputs. Each gives one value for each of several sets of features (images, C)."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn

SetMetric = Callable[[Sequence[np.ndarray], np.ndarray, nn.Module], list[float]]
"""From the outputs' sets, the real images' set, and the network that made the features."""

_KID_SUBSET_SIZE = 1000
_ROWS_AT_ONCE = 4096


def frechet_distances(outputs: Sequence[np.ndarray], real: np.ndarray, _: nn.Module) -> list[float]:
    """‖μa − μb‖² + tr(Σa + Σb − 2·√(Σa·Σb)) for each set a and the real set b.

    With Σa = AᵀA and Σb = BᵀB, the root's trace is the sum of the singular values of A·Bᵀ. So no root is ever taken of
    a singular covariance.
    """
    real_mean, real_root = _mean_and_root(real)

    def distance(mean: np.ndarray, root: np.ndarray) -> float:
        traces = (root**2).sum() + (real_root**2).sum() - 2 * np.linalg.norm(root @ real_root.T, "nuc")
        return max(0.0, float(((mean - real_mean) ** 2).sum() + traces))

    return [distance(*_mean_and_root(features)) for features in outputs]


def _mean_and_root(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean in float64, and the triangular A for which AᵀA is the sample covariance."""
    mean, root = features.mean(0, dtype=np.float64), np.empty((0, features.shape[1]))
    for start in range(0, len(features), _ROWS_AT_ONCE):
        centred = features[start : start + _ROWS_AT_ONCE] - mean
        root = np.asarray(np.linalg.qr(np.vstack([root, centred]), mode="r"))
    return mean, root / (len(features) - 1) ** 0.5


def kernel_distances(outputs: Sequence[np.ndarray], real: np.ndarray, _: nn.Module) -> list[float]:
    """KID (Bińkowski et al., 2018) of each set to the real one. Its subsets shrink to the smaller of the two."""
    from torch_fidelity.metric_kid import KEY_METRIC_KID_MEAN, kid_features_to_metric

    def distance(features: np.ndarray) -> float:
        sets, size = (torch.tensor(features), torch.tensor(real)), min(_KID_SUBSET_SIZE, len(features), len(real))
        return kid_features_to_metric(*sets, kid_subset_size=size, verbose=False)[KEY_METRIC_KID_MEAN]

    return [distance(features) for features in outputs]


def inception_scores(outputs: Sequence[np.ndarray], _: np.ndarray, inception: nn.Module) -> list[float]:
    """The Inception score (Salimans et al., 2016) of each set of pooled features, from the logits without a bias."""
    from torch_fidelity.metric_isc import KEY_METRIC_ISC_MEAN, isc_features_to_metric

    classifier = inception.get_parameter("fc.weight").detach().cpu()
    return [isc_features_to_metric(torch.tensor(features) @ classifier.T)[KEY_METRIC_ISC_MEAN] for features in outputs]
