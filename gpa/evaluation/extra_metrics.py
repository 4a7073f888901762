"""Users' own metrics, which take a `Sample` as a loss term does."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from gpa.errors import UserError
from gpa.losses.sample import Sample
from gpa.plugins import Spec, blamed_on, build, check_shape


class ExtraMetric:
    """The class that `spec` names, built with its own arguments. `option` is the spec's full name, for messages."""

    def __init__(self, spec: Spec, option: str, device: torch.device) -> None:
        self._measure, self._device = build(spec, option), device
        self.spec, self._subject = spec, f"{option}: {spec['_target_']}"
        self.higher_is_better = bool(getattr(self._measure, "higher_is_better", False))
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
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return {name: ExtraMetric(spec, f"{option}.{name}", device) for name, spec in specs.items()}


def refuse_taken_names(specs: Mapping[str, Spec], taken: Collection[str], option: str) -> None:
    """Refuse a metric whose name already means something in the results."""
    for name in specs:
        if name in taken:
            raise UserError(f"{option}.{name}: the results already have an entry called {name}. Choose another name.")
