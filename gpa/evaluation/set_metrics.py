"""The metrics of a whole set of outputs. Each gives one value for each of several sets of one network's features."""

from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np
from torch import nn

from gpa.evaluation.feature_set import FeatureSet
from gpa.evaluation.frechet import Moments, frechet_distance

SetMetric = Callable[[Sequence[FeatureSet], FeatureSet, nn.Module], list[float]]
"""From the outputs' sets, the real images' set, and the network that made the features."""

# torch-fidelity's defaults. We draw its subsets and splits as it does, and hand them to it one at a time.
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
    from torch_fidelity.metric_isc import KEY_METRIC_ISC_MEAN, isc_features_to_metric

    classifier = inception.get_parameter("fc.weight").detach().cpu()

    def score(features: FeatureSet) -> float:
        order = np.random.RandomState(_SEED).permutation(count := features.count)
        splits = (order[n * count // IS_SPLITS : (n + 1) * count // IS_SPLITS] for n in range(IS_SPLITS))
        logits = (features.rows(split) @ classifier.T for split in splits)
        return fmean(isc_features_to_metric(x, splits=1, shuffle=False)[KEY_METRIC_ISC_MEAN] for x in logits)

    return [score(features) for features in outputs]
