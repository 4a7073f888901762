import os

import numpy as np
import onnx
import pytest
import torch
from PIL import Image

import gpa as package
from gpa.attention import GridAttention
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.inference.explaining import chart, draw_and_record
from gpa.inference.exporting import GatheredAttention
from gpa.inference.inputs import Person
from gpa.models import Generator
from gpa.models.model_file import save_model
from tests.runs import ROOT, TINY, gpa, settings

PHOTO, OTHER = figure_split("test", (32, 32)).photos[4:6]


def untrained(path, *words):
    options = settings(*TINY, *words)
    save_model(path, generator := Generator(options.model, options.attention), 0)
    return generator


@pytest.mark.parametrize("words", ["guide=none", "guide=limbs", "guide=none attention=nystrom"])
def test_the_weights_shown_reproduce_what_each_level_copied(words, tmp_path):
    untrained(tmp_path / "m.safetensors", *words.split())
    model = package.load(tmp_path / "m.safetensors")
    sources = model.encode([Person(x.image(), x.pose, "") for x in (PHOTO, OTHER)], "none")
    for height, level in draw_and_record(model, sources, OTHER.pose)[1].items():
        weights, applied = level.weights((21, 9)), level.layer(level.q, level.k, level.v)
        assert weights.shape == (2, height, height)
        copied = (weights.flatten(0, 1) * level.v[0]).sum((1, 2))
        torch.testing.assert_close(copied, applied[0, :, 9 // level.factor, 21 // level.factor], atol=1e-4, rtol=1e-4)


def test_a_point_on_the_chest_is_linked_to_the_sources_chest(model):
    source, target = figure_split("test", model.size).photos[:2]
    sources = model.encode([Person(source.image(), source.pose, "")], "none")
    there, here = (x.pose[[1, 1, 8, 11], :2].mean(0) for x in (source, target))
    link = draw_and_record(model, sources, target.pose)[1][64].links(here)[0]
    assert np.hypot(link.x - there[0], link.y - there[1]) < 1.5


def test_the_correspondence_shows_the_chart_moved_as_the_figure_moved(tmp_path):
    untrained(tmp_path / "m.safetensors", "recipe=quick", "model.channels=[16,32,32]")
    model = package.load(tmp_path / "m.safetensors")
    sources = model.encode([Person(PHOTO.image(), PHOTO.pose, "")], "none")
    painted = chart(sources.pixels())
    found = draw_and_record(model, sources, PHOTO.pose + np.float32([4, 0, 0]))[1][32].fetched(painted)
    errors = [np.abs(found - np.roll(painted[0], shift, 1))[8:24, 12:24].mean() for shift in (4, 0)]
    assert errors[0] < errors[1] / 2


def test_explain_draws_its_figure_and_refuses_what_is_not_there(guided_run, files):
    words = "explain", guided_run, "--source", "photo.png", "--target-pose", "pose.json", "-o", "o.png"
    assert gpa(*words, "--at", "20,20", "--at", "22,40", "--level", 32) is None
    assert Image.open("o.png").width > 800
    assert "Choose one of 16, 32, 64" in gpa(*words, "--level", 8)
    assert "outside the output of 44 × 64" in gpa(*words, "--at", "50,3")


@pytest.mark.parametrize("affinity", ["dot", "euclidean"])
def test_the_exported_attention_equals_the_layer_at_sizes_that_nothing_divides(affinity):
    layer, q, (k, v) = (
        GridAttention(3, 2, 5, affinity, heads=2),
        torch.randn(2, 6, 19, 13),
        torch.randn(2, 2, 6, 17, 23),
    )
    torch.testing.assert_close(GatheredAttention(layer)(q, k, v), layer(q, k, v), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("words", ["recipe=paper", "recipe=quick", "guide=limbs"])
def test_onnxruntime_matches_torch_on_other_inputs(words, tmp_path, monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY", raising=False)
    generator = untrained(tmp_path / "m.safetensors", words, "model.channels=[8,8]", "attention.full_size=16")
    assert gpa("export", tmp_path / "m.safetensors", "-o", tmp_path / "m.onnx") is None
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
    import onnxruntime

    assert {"TopK", "Gather"} <= {node.op_type for node in onnx.load(tmp_path / "m.onnx").graph.node}
    content = (tmp_path / "m.onnx").read_bytes()
    assert not [x for x in (tmp_path.parent, ROOT, "site-packages") if os.fsencode(x) in content]
    target = OTHER.pose.copy()
    target[[4, 12, 13]] = 0
    inputs = (
        to_signed(torch.tensor(np.asarray(PHOTO.image()))[None]),
        torch.tensor(PHOTO.pose)[None],
        torch.tensor(target)[None],
    )
    names = "source", "source_pose", "target_pose"
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    (found,) = session.run(None, {name: x.contiguous().numpy() for name, x in zip(names, inputs, strict=True)})
    np.testing.assert_allclose(found, generator(*inputs).detach(), atol=1e-3)
