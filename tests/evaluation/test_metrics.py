import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.metrics import structural_similarity

from gpa.data import read_pairs
from gpa.evaluation.frechet import Moments, frechet_distance
from gpa.evaluation.metrics import Weights, make_metrics
from gpa.evaluation.outputs import output_name
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.scoring import score
from gpa.evaluation.ssim import ssim


@given(st.integers(11, 70), st.integers(11, 70), st.integers(0, 100), st.sampled_from([255.0, 180.0]))
def test_ssim_equals_scikit_images(height, width, seed, data_range):
    rng = np.random.default_rng(seed)
    truth = rng.integers(0, 200, (height, width, 3), np.uint8)
    output = truth + rng.integers(0, 55, truth.shape, np.uint8)
    expected = structural_similarity(
        truth,
        output,
        gaussian_weights=True,
        sigma=1.5,
        use_sample_covariance=False,
        channel_axis=2,
        data_range=data_range,
    )
    assert ssim(output, truth, 1.5, data_range) == pytest.approx(expected, abs=1e-9)


def moments(rows):
    result = Moments(rows.shape[1])
    for part in torch.tensor(rows).split(7):
        result.add(part)
    return result


def test_frechet_distance_equals_the_matrix_root_formula():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(100, 12)) @ rng.normal(size=(12, 12)) + shift for shift in (0, 1))
    cov_a, cov_b = np.cov(a.T), np.cov(b.T)
    expected = ((a.mean(0) - b.mean(0)) ** 2).sum() + np.trace(
        cov_a + cov_b - 2 * scipy.linalg.sqrtm(cov_a @ cov_b).real
    )
    assert frechet_distance(moments(a), moments(b)) == pytest.approx(expected, rel=1e-8)


def test_frechet_distance_of_a_shifted_set_with_fewer_rows_than_features():
    rows = np.random.default_rng(0).normal(size=(5, 200))
    assert frechet_distance(moments(rows), moments(rows + 0.5)) == pytest.approx(200 * 0.25, rel=1e-6)


def patn_scores(pairs, outputs):
    metrics, _ = make_metrics(["ssim", "l1"], PROTOCOLS["patn"], Weights(), torch.device("cpu"))
    return score(pairs, outputs, PROTOCOLS["patn"], metrics).rows


def test_dscs_published_outputs_get_scikit_images_reference_values(samples):
    pairs = read_pairs(samples / "dsc-published", "test")
    rows = patn_scores(pairs, (Image.open(samples / "dsc-published/generated" / output_name(pair)) for pair in pairs))
    assert rows["model"]["ssim"] == pytest.approx(0.76325, abs=2e-4)
    assert rows["copy_source"]["ssim"] == pytest.approx(0.66498, abs=2e-4)


def test_the_baselines_on_176_pixel_photos_get_their_reference_values(samples):
    pairs = read_pairs(samples / "deepfashion-mini", "test")
    rows = patn_scores(pairs, (pair.target.image() for pair in pairs))
    assert rows["model"] == pytest.approx({"ssim": 1, "l1": 0})
    assert rows["copy_source"] == pytest.approx({"ssim": 0.672, "l1": 0.152}, abs=6e-4)
    assert rows["blank"] == pytest.approx({"ssim": 0.736, "l1": 0.205}, abs=6e-4)
