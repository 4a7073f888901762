"""The Fréchet distance between two sets of features, accumulated as they stream past."""

import torch
from torch import Tensor


class Moments:
    """The mean and covariance of feature rows, in float64."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._sum = torch.zeros(width, dtype=torch.float64)
        self._products = torch.zeros(width, width, dtype=torch.float64)

    def add(self, features: Tensor) -> None:
        features = features.cpu().double()
        self.count += len(features)
        self._sum += features.sum(0)
        self._products.addmm_(features.T, features)

    @property
    def mean(self) -> Tensor:
        return self._sum / self.count

    @property
    def covariance(self) -> Tensor:
        return (self._products - self.count * torch.outer(self.mean, self.mean)) / (self.count - 1)


def frechet_distance(a: Moments, b: Moments) -> float:
    """‖μa − μb‖² + tr(Σa + Σb − 2·√(Σa·Σb)).

    The root's trace comes from the eigenvalues of the symmetric √Σa·Σb·√Σa, taken on the range of Σa. It stays real
    with fewer images than features.
    """
    values, vectors = torch.linalg.eigh(a.covariance)
    kept = values > values[-1] * 1e-12
    root = vectors[:, kept] * values[kept].sqrt()
    cross = torch.linalg.eigvalsh(root.T @ b.covariance @ root).clamp(min=0).sqrt().sum()
    return max(0.0, float((a.mean - b.mean).square().sum() + a.covariance.trace() + b.covariance.trace() - 2 * cross))
