"""The metrics of a whole set of outputs. Each gives one value for each of several sets of one network's features."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np
import torch
from torch import nn

from gpa.evaluation.feature_set import CHUNK, FeatureSet
from gpa.evaluation.frechet import Moments, frechet_distance

SetMetric = Callable[[Sequence[FeatureSet], FeatureSet, nn.Module], list[float]]
"""From the outputs' sets, the real images' set, and the network that made the features."""

# torch-fidelity's defaults. Subsets and splits are drawn as it draws them, but only one is in memory at a time.
IS_SPLITS = 10
_KID_SUBSETS, _KID_SUBSET_SIZE, _SEED = 100, 1000, 2020


def frechet_distances(outputs: Sequence[FeatureSet], real: FeatureSet, _: nn.Module) -> list[float]:
    """The Fréchet distance of each set to the real one."""
    reference = Moments([real.factor])
    return [frechet_distance(features, reference) for features in outputs]


def kernel_distances(outputs: Sequence[FeatureSet], real: FeatureSet, _: nn.Module) -> list[float]:
    """KID (Bińkowski et al., 2018) of each set to the real one. Its subsets shrink to the smaller of the two."""
    from torch_fidelity.metric_kid import KEY_METRIC_KID_MEAN, kid_features_to_metric

    def distance(*sets: FeatureSet) -> float:
        size, rng = min(_KID_SUBSET_SIZE, *(x.count for x in sets)), np.random.RandomState(_SEED)
        draws = _KID_SUBSETS if any(x.count > size for x in sets) else 1
        subsets = ([x.rows(rng.choice(x.count, size, replace=False)) for x in sets] for _ in range(draws))
        options = {"kid_subsets": 1, "kid_subset_size": size, "verbose": False}
        return fmean(kid_features_to_metric(*subset, **options)[KEY_METRIC_KID_MEAN] for subset in subsets)

    return [distance(features, real) for features in outputs]


def inception_scores(outputs: Sequence[FeatureSet], _: FeatureSet, inception: nn.Module) -> list[float]:
    """The Inception score (Salimans et al., 2016) of each set of pooled features, from the logits without a bias."""
    classifier = inception.get_parameter("fc.weight").detach().cpu()

    def score(features: FeatureSet, split: np.ndarray) -> float:
        """exp of the entropy of the mean prediction minus the predictions' mean entropy, summed in parts."""
        mean, entropy = torch.zeros(len(classifier), dtype=torch.float64), 0.0
        for start in range(0, len(split), CHUNK):
            predictions = (features.rows(split[start : start + CHUNK]) @ classifier.T).double().softmax(1)
            mean += predictions.sum(0) / len(split)
            entropy += float(torch.special.entr(predictions).sum()) / len(split)
        return math.exp(float(torch.special.entr(mean).sum()) - entropy)

    def splits(count: int) -> list[np.ndarray]:
        return np.split(np.random.RandomState(_SEED).permutation(count), np.arange(1, IS_SPLITS) * count // IS_SPLITS)

    return [fmean(score(features, split) for split in splits(features.count)) for features in outputs]
