"""The Fréchet distance between two sets of features, accumulated as they stream past."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor


class Moments:
    """The mean and covariance of feature rows, in float64 and in bounded memory.

    They are kept as the triangular factor R of the rows [1, x]. Its first row holds the mean, and the others are a
    square root of the centred scatter matrix. So no root is ever taken of a singular covariance.
    """

    def __init__(self, factors: Iterable[Tensor] = ()) -> None:
        """From the `factor` of each of several sets, for their union."""
        self._parts = [factor for factor in factors if len(factor)]

    def add(self, features: Tensor) -> None:
        self._parts.append(F.pad(features.cpu().double(), (1, 0), value=1))
        if sum(map(len, self._parts)) > 2 * features.shape[1]:
            self._parts = [self.factor]

    @property
    def factor(self) -> Tensor:
        return torch.linalg.qr(torch.cat(self._parts), mode="r").R if self._parts else torch.empty(0, 0)

    @property
    def count(self) -> int:
        return round(sum(float(part[:, 0].square().sum()) for part in self._parts))

    def mean_and_root(self) -> tuple[Tensor, Tensor]:
        """μ, and A with AᵀA = Σ, the sample covariance."""
        factor = self.factor
        return factor[0, 1:] / factor[0, 0], factor[1:, 1:] / (self.count - 1) ** 0.5


def frechet_distance(a: Moments, b: Moments) -> float:
    """‖μa − μb‖² + tr(Σa + Σb − 2·√(Σa·Σb)). The root's trace is the sum of the singular values of A·Bᵀ."""
    (mean_a, root_a), (mean_b, root_b) = a.mean_and_root(), b.mean_and_root()
    traces = root_a.square().sum() + root_b.square().sum() - 2 * torch.linalg.svdvals(root_a @ root_b.T).sum()
    return max(0.0, float((mean_a - mean_b).square().sum() + traces))
