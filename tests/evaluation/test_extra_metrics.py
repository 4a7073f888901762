import csv
import json

import pytest

from tests import datasets
from tests.runs import gpa

CLASSES = """
import torch

class Error(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, sample):
        return sample.output.sub_(sample.target).abs().mean((1, 2, 3)) * self.scale

class SameAsSource:
    higher_is_better = True

    def __call__(self, sample):
        return (sample.output == sample.source).flatten(1).all(1)

class NoseShift:
    def __call__(self, sample):
        return sample.target_pose[:, 0, 0] - 2 * sample.source_pose[:, 0, 0]

class OneForAll:
    def __call__(self, sample):
        return sample.output.mean()

class PerChannel:
    def __call__(self, sample):
        return sample.output.mean((0, 2, 3))

class Constant:
    def __init__(self, value):
        self.value = float(value)

    def __call__(self, sample):
        return torch.full((len(sample.output),), self.value)
"""
SAMPLE = datasets.figures(outfits=2)


@pytest.fixture
def evaluate(tmp_path, monkeypatch):
    (tmp_path / "own_metrics.py").write_text(CLASSES)
    monkeypatch.syspath_prepend(tmp_path)
    root = datasets.write_patn(tmp_path / "data", SAMPLE)

    def run(*words, **specs):
        extra = (f"+extra_metrics.{name}={{_target_:own_metrics.{spec}}}" for name, spec in specs.items())
        words = f"data.root={root}", f"out={tmp_path}", "metrics=[l1]", *words, *extra
        return gpa("evaluate", *words) or json.loads((tmp_path / "metrics.json").read_text())

    return run


def test_a_users_metric_sees_the_sample_and_is_scored_for_every_row(evaluate, guided_run, tmp_path):
    report = evaluate(f"checkpoint={guided_run}", error="Error,scale:0.5", same="SameAsSource", shift="NoseShift")
    for row in (report, *report["baselines"].values()):
        assert row["error"] == pytest.approx(row["l1"], rel=1e-4)
    assert (report["same"], report["baselines"]["copy_source"]["same"]) == (0, 1)
    assert [x["higher_is_better"] for x in report["extra_metrics"].values()] == [False, True, False]
    shifts = [float(row["shift"]) for row in csv.DictReader((tmp_path / "pairs.csv").open())]
    assert shifts == [SAMPLE.points[b][0, 0] - 2 * SAMPLE.points[a][0, 0] for a, b in SAMPLE.pairs]


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        ({"mine": "Absent"}, "extra_metrics.mine: own_metrics.Absent cannot be imported"),
        ({"mine": "Error,size:3"}, "takes other arguments"),
        ({"mine": "OneForAll"}, "returned the shape ()"),
        ({"mine": "PerChannel"}, "returned the shape (3,)"),
        ({"mine": "Constant,value:-inf"}, "infinite"),
        ({"pairs": "NoseShift"}, "already have an entry called pairs"),
    ],
)
def test_a_faulty_metric_is_refused_before_anything_is_drawn(specs, message, evaluate, guided_run, tmp_path):
    assert message in evaluate(f"checkpoint={guided_run}", **specs)
    assert not (tmp_path / "generated").exists()
