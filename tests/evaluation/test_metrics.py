import tracemalloc
import warnings

import lpips
import numpy as np
import pytest
import scipy.linalg
import torch
import torch.nn.functional as F
import torchvision
from hypothesis import given
from hypothesis import settings as settings_of_examples
from hypothesis import strategies as st
from PIL import Image
from safetensors.torch import load_file
from skimage.color import deltaE_cie76, rgb2lab
from skimage.metrics import structural_similarity
from torch_fidelity.metric_isc import isc_features_to_metric
from torch_fidelity.metric_kid import kid_features_to_metric
from torchvision.transforms.functional import normalize

from gpa import evaluate
from gpa.attention import GridAttention, route
from gpa.attention.probing import captured_mass
from gpa.data import read_pairs
from gpa.data.canvas import AS_IT_IS
from gpa.data.figures import figure_split
from gpa.data.poses.pose import make_pose
from gpa.downloads import DOWNLOADS, MissingWeights
from gpa.evaluation.features import FeatureFile
from gpa.evaluation.metrics import Weights, make_metrics
from gpa.evaluation.protocols import PROTOCOLS, pose_mask
from gpa.evaluation.set_metrics import frechet_distances, inception_scores, kernel_distances
from gpa.evaluation.tasks import task_pairs, wrong_sources
from gpa.pretrained import dinov2_small
from gpa.processes.team import ALONE
from gpa.report.costs import attention_memory
from tests import datasets
from tests.runs import TINY, settings
from tests.weights import save_backbone

CPU = torch.device("cpu")
GAUSSIAN = {"gaussian_weights": True, "use_sample_covariance": False}


def measure(name, protocol, output, truth, pose=None):
    views = [PROTOCOLS[protocol].view(Image.fromarray(x), AS_IT_IS) for x in (output, truth)]
    return make_metrics([name], PROTOCOLS[protocol], Weights(), CPU).on_pairs[name](views[:1], views[1], pose)[0]


@pytest.mark.parametrize("protocol", PROTOCOLS)
@given(st.integers(51, 90), st.integers(51, 90), st.integers(0, 100))
def test_ssim_equals_scikit_images(protocol, height, width, seed):
    rng = np.random.default_rng(seed)
    truth = rng.integers(20, 20 + 2 * seed + 1, (height, width, 3), np.uint8)
    output = truth + rng.integers(0, 30, truth.shape, np.uint8)
    options = {
        "patn": {"sigma": 1.5, "data_range": float(np.ptp(output)), **GAUSSIAN},
        "standard": {"sigma": 1.5, "data_range": 255, **GAUSSIAN},
        "gfla": {"win_size": 51, "data_range": 255},
        "pidm": {"sigma": 1.2, "data_range": float(np.ptp(output)), **GAUSSIAN},
        "cfld": {"sigma": 1.5, "data_range": float(np.ptp(output)), **GAUSSIAN},
    }
    expected = structural_similarity(truth, output, channel_axis=2, **options[protocol])
    assert measure("ssim", protocol, output, truth) == pytest.approx(expected, abs=1e-9)


def test_garment_colour_error_is_cie76_inside_the_torso():
    output, truth = (np.random.default_rng(top).integers(0, top, (40, 30, 3), np.uint8) for top in (256, 90))
    points = np.zeros((18, 2))
    points[[2, 5, 8, 11]] = (5, 10), (20, 10), (5, 30), (20, 30)
    expected = deltaE_cie76(*(rgb2lab(x[10:31, 5:21]).mean((0, 1)) for x in (output, truth)))
    assert measure("garment_delta_e", "patn", output, truth, make_pose(points)) == pytest.approx(expected, rel=1e-6)
    assert np.isnan(measure("garment_delta_e", "patn", output, truth, make_pose(points, np.arange(18) != 8)))


def test_the_pose_mask_is_a_band_of_4_px_around_a_limb_with_a_disc_at_each_joint():
    points = np.zeros((18, 2))
    points[[3, 4, 10]] = (10, 12), (30, 12), (20, 30)  # the right forearm, and an ankle without its knee
    mask = pose_mask(make_pose(points, np.isin(np.arange(18), (3, 4, 10))), (44, 40))
    y, x = np.mgrid[:40, :44]
    band = (abs(y - 12) <= 4) & (abs(x - 20) <= 10)
    discs = np.any([(x - a) ** 2 + (y - b) ** 2 < 16 for a, b in points[[3, 4, 10]]], 0)
    np.testing.assert_array_equal(mask, band | discs)


@given(st.integers(0, 100), st.sampled_from(list(PROTOCOLS)))
def test_masked_ssim_ignores_what_lies_far_from_the_skeleton_on_every_canvas(seed, protocol):
    rng = np.random.default_rng(seed)
    truth, noise = rng.integers(0, 256, (2, 40, 64, 3), np.uint8)
    pose, output = make_pose(rng.uniform(0, 25, (18, 2)), rng.random(18) < 0.8), truth.copy()
    output[:, 34:] = noise[:, 34:]
    assert measure("mask_ssim", protocol, output, truth, pose) == pytest.approx(1)
    assert measure("mask_ssim", protocol, noise, truth, pose) < 0.95
    assert np.isnan(measure("mask_ssim", protocol, noise, truth, pose * 0))


def test_a_download_that_fails_is_tried_once_for_all_of_its_metrics(offline, online, monkeypatch):
    tried = []
    monkeypatch.setattr("gpa.downloads.Download._path", lambda x, download: tried.append(x) or 1 / 0)
    metrics = make_metrics(["fid", "kid", "is", "mask_is"], PROTOCOLS["patn"], Weights(), CPU)
    assert (len(tried), list(metrics.unavailable)) == (1, ["fid", "kid", "is", "mask_is"])


@pytest.mark.parametrize(("name", "backbone"), [("lpips", "alex"), ("lpips_vgg", "vgg")])
def test_lpips_and_its_masked_form_equal_the_packages(name, backbone, online, tmp_path, monkeypatch):
    """On VGG's real weights. AlexNet's are random."""
    try:
        file = DOWNLOADS["vgg"].fetch() if backbone == "vgg" else save_backbone("alex", tmp_path / "alex.pth")
    except MissingWeights as error:
        pytest.skip(str(error))
    with torch.device("meta"):
        published = torchvision.models.vgg16() if backbone == "vgg" else torchvision.models.alexnet()
    published.load_state_dict(load_file(file) if backbone == "vgg" else torch.load(file), strict=False, assign=True)
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(torchvision.models, "vgg16" if backbone == "vgg" else "alexnet", lambda **_: published)
        package = lpips.LPIPS(net=backbone, verbose=False)

    pair = figure_split("test", (48, 64)).pairs[0]
    pictures, pose = (pair.source.image(), pair.target.image()), pair.target.pose
    output, truth = (PROTOCOLS["patn"].view(x, AS_IT_IS) for x in pictures)
    metrics = make_metrics([name, f"mask_{name}"], PROTOCOLS["patn"], Weights(alexnet=file), CPU).on_pairs
    for metric, mask in ((name, 1), (f"mask_{name}", torch.tensor(pose_mask(pose, (48, 64))))):
        expected = package(*(lpips.im2tensor(np.asarray(x)) * mask for x in pictures)).item()
        assert expected > 0.01 and metrics[metric]([output], truth, pose) == pytest.approx([expected], abs=1e-5)


def test_dinov2_is_the_published_network_written_out_under_its_files_own_names(online):
    try:
        network, stored = dinov2_small(None, "weights"), load_file(DOWNLOADS["dinov2"].fetch())
    except MissingWeights as error:
        pytest.skip(str(error))

    def layer(name, x):
        weight, bias = stored[f"{name}.weight"], stored[f"{name}.bias"]
        return F.linear(x, weight.flatten(1), bias) if weight.ndim > 1 else F.layer_norm(x, [384], weight, bias, 1e-6)

    image, places = torch.rand(1, 3, 42, 28), stored["embeddings.position_embeddings"][0]
    patches = F.unfold(normalize(image, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]), 14, stride=14)[0].T
    grid = F.interpolate(places[1:].T.reshape(1, -1, 37, 37), (3, 2), mode="bicubic", antialias=True)[0].flatten(1).T
    patches = layer("embeddings.patch_embeddings.projection", patches) + grid
    x = torch.cat([stored["embeddings.cls_token"][0] + places[:1], patches])
    for block in (f"encoder.layer.{n}" for n in range(12)):
        parts = (
            layer(f"{block}.attention.attention.{part}", layer(f"{block}.norm1", x))
            for part in ("query", "key", "value")
        )
        mixed = F.scaled_dot_product_attention(*(part.view(7, 6, 64).transpose(0, 1) for part in parts))
        mixed = layer(f"{block}.attention.output.dense", mixed.transpose(0, 1).flatten(1))
        x = x + stored[f"{block}.layer_scale1.lambda1"] * mixed
        hidden = F.gelu(layer(f"{block}.mlp.fc1", layer(f"{block}.norm2", x)))
        x = x + stored[f"{block}.layer_scale2.lambda1"] * layer(f"{block}.mlp.fc2", hidden)
    torch.testing.assert_close(network(2 * image - 1)[0], layer("layernorm", x)[0], atol=2e-3, rtol=0)


@given(st.integers(10, 40), st.integers(10, 40), st.integers(0, 100))
@settings_of_examples(max_examples=8)
def test_kid_and_is_equal_torch_fidelitys_on_any_features(outputs, reals, seed):
    torch.manual_seed(seed)
    a, b, network = (
        torch.randn(outputs, 8),
        torch.randn(reals, 8) + 1,
        torch.nn.ModuleDict({"fc": torch.nn.Linear(8, 5)}),
    )
    expected = kid_features_to_metric(a, b, kid_subset_size=min(outputs, reals), verbose=False)
    assert kernel_distances([a.numpy()], b.numpy(), network) == pytest.approx(
        [expected["kernel_inception_distance_mean"]], rel=1e-4
    )
    expected = isc_features_to_metric(a @ network.fc.weight.detach().T)
    assert inception_scores([a.numpy()], None, network) == pytest.approx([expected["inception_score_mean"]])


def test_a_feature_file_gives_its_rows_back_without_holding_them():
    rows, file = torch.randn(3000, 256).numpy(), FeatureFile()
    tracemalloc.start()
    file.add(rows[:7]), file.add(rows[7:])
    backwards = file.gathered(ALONE, range(2999, -1, -1))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < rows.nbytes / 10 and np.array_equal(backwards, rows[::-1])


def test_frechet_distance_equals_the_matrix_root_formula():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(9000, 12)) @ rng.normal(size=(12, 12)) + shift for shift in (0, 1))
    cov_a, cov_b = np.cov(a.T), np.cov(b.T)
    expected = ((a.mean(0) - b.mean(0)) ** 2).sum() + np.trace(
        cov_a + cov_b - 2 * scipy.linalg.sqrtm(cov_a @ cov_b).real
    )
    assert frechet_distances([a], b, None)[0] == pytest.approx(expected, rel=1e-8)


def test_frechet_distance_of_a_shifted_set_with_fewer_rows_than_features():
    rows = np.random.default_rng(0).normal(size=(5, 200))
    assert frechet_distances([rows], rows + 0.5, None)[0] == pytest.approx(200 * 0.25, rel=1e-6)


def test_the_affine_task_is_500_photos_with_the_same_transforms_each_time():
    first, second = (task_pairs(figure_split("train", (32, 32)), "affine") for _ in range(2))
    assert len(first) == 500
    np.testing.assert_array_equal([x.target.pose for x in first[:9]], [x.target.pose for x in second[:9]])
    assert not np.allclose(first[0].target.pose, first[0].source.pose, atol=0.3)


def test_wrong_sources_show_other_outfits():
    pairs = figure_split("test", (32, 32)).pairs
    for chosen in (pairs[:3], pairs[:]):
        wrong = wrong_sources(chosen)
        assert [x.target for x in wrong] == [x.target for x in chosen]
        assert all(x.source.outfit != x.target.outfit for x in wrong)
    assert wrong_sources(pairs[:2]) == []


@pytest.mark.parametrize("affinity", ["dot", "euclidean"])
def test_captured_mass_is_the_dense_attention_on_the_routed_keys(affinity):
    q, k = torch.randn(2, 2, 4, 12, 8) * 3
    pooled_q, pooled_k = (torch.nn.functional.avg_pool2d(x, 2).flatten(2).mT for x in (q, k))
    logits = pooled_q @ pooled_k.mT if affinity == "dot" else -torch.cdist(pooled_q, pooled_k).square()
    cells = (logits / 2).softmax(2).view(2, 3, 2, 2, 2, 24).mean((2, 4)).flatten(1, 2)
    expected = cells.gather(2, route(q, k, 2, 2, 5, affinity)).sum(2).mean()
    mass = captured_mass(GridAttention(2, 2, 5, affinity), q, k)
    torch.testing.assert_close(mass[[4, -1]], torch.tensor([expected, 1]))


def test_attention_memory_is_the_tensors_of_the_levels_that_attend():
    """Queries, keys, values, output, incoming gradient and three gradients: eight tensors of float32 for each level."""
    for kind, sides in (("gpa", (8, 16, 32)), ("none", (8,))):
        options = settings(*TINY, f"attention={kind}")
        assert (
            0.9 < attention_memory(options.model, options.attention, CPU) / sum(8 * 4 * 8 * x * x for x in sides) < 1.2
        )


def test_figure_kid_gives_a_scene_nothing(online, tmp_path):
    try:
        DOWNLOADS["dinov2"].fetch()
    except MissingWeights as error:
        pytest.skip(str(error))
    root, scores = datasets.write_folder(tmp_path / "data/test", figure_split("test", (32, 128)).photos[:10]).parent, []
    for scene in (None, 0):
        (folder := tmp_path / f"scene-{scene}").mkdir()
        for pair in read_pairs(root, "test"):
            pixels = np.array(pair.target.image())
            if scene is not None:
                pixels[~pose_mask(pair.target.pose, pair.target.size)] = scene
            Image.fromarray(pixels).save(folder / f"{pair.source.stem}_2_{pair.target.stem}_vis.png")
        options = f"generated={folder}", f"data.root={root}", f"out={folder}-scores", f"cache={tmp_path / 'cache'}"
        scores.append(evaluate(*options, "metrics=[dino_kid,figure_kid]"))
    assert scores[0]["figure_kid"] == pytest.approx(scores[1]["figure_kid"], abs=1e-3)
    assert scores[1]["dino_kid"] > scores[0]["dino_kid"] + 1
