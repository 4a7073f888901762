"""Each protocol on photos of 1101 × 750, against the steps of its own project written out with other libraries."""

import json

import cv2
import numpy as np
import pytest
import torch
from PIL import Image, ImageFilter
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torchvision.transforms.functional import InterpolationMode, resize

import gpa as library
from gpa.data import read_pairs
from gpa.data.canvas import DEEPFASHION, to_pixels, to_signed
from gpa.evaluation.protocols import PROTOCOLS
from tests import datasets
from tests.runs import gpa

SAMPLE = datasets.figures(outfits=1)
((SOURCE, TARGET),) = SAMPLE.pairs
CASES = [(name, size) for name in PROTOCOLS for size in (256, 512)]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    def enlarge(image):
        grain = np.random.default_rng(0).normal(0, 20, (1101, 750, 1))  # which resampling twice would smooth
        return Image.fromarray((np.asarray(image.resize((750, 1101))) + grain).clip(0, 255).astype(np.uint8))

    folder = tmp_path_factory.mktemp("highres")
    datasets.write_images(folder / "test_highres", SAMPLE, enlarge)
    datasets.write_tables(folder, SAMPLE)
    return folder


def copy_of(image, protocol, size):
    """The copy that the project scores. GFLA's and PIDM's are square, and GFLA resizes with torchvision's default."""
    shape = [size, size if protocol in ("gfla", "pidm") else size * 176 // 256]
    return resize(image, shape) if protocol == "gfla" else resize(image, shape, InterpolationMode.BICUBIC)


def expected(output, truth, protocol, size):
    output, truth = (np.asarray(copy_of(x, protocol, size)) for x in (output, truth))
    if protocol == "patn":
        output, truth = (np.pad(x, ((0,), (size * 40 // 256,), (0,)), constant_values=255) for x in (output, truth))
    options = {"gaussian_weights": True, "use_sample_covariance": False, "sigma": 1.2 if protocol == "pidm" else 1.5}
    options |= {"data_range": 255 if protocol == "standard" else float(output.max() - output.min())}
    if protocol == "gfla":
        output, truth, options = output / 255, truth / 255, {"win_size": 51, "data_range": 1}
    return [structural_similarity(truth, output, channel_axis=2, **options), peak_signal_noise_ratio(truth, output)]


def evaluate(root, out, protocol, size, *words):
    words = f"data.root={root}", f"out={out}", f"protocol={protocol}", f"size={size}", "metrics=[ssim,psnr]", *words
    assert gpa("evaluate", *words) is None
    report = json.loads((out / "metrics.json").read_text())
    return [report["ssim"], report["psnr"]], report


def save(image, folder):
    image.save(folder / f"{SOURCE[:-4]}_2_{TARGET[:-4]}_vis.png", compress_level=0)
    return f"generated={folder}"


@pytest.mark.parametrize(("protocol", "size"), CASES)
def test_saved_outputs_get_the_projects_own_figures(protocol, size, root, tmp_path):
    source, truth = (Image.open(root / "test_highres" / name) for name in (SOURCE, TARGET))
    output = copy_of(truth, protocol, size).filter(ImageFilter.SHARPEN).point(lambda x: x * 0.9)
    scores, report = evaluate(root, tmp_path / "out", protocol, size, save(output, tmp_path), "output_bars=false")
    assert scores == pytest.approx(expected(output, truth, protocol, size), abs=1e-6)
    assert [*report["baselines"]["copy_source"].values()] == pytest.approx(expected(source, truth, protocol, size))


@pytest.mark.parametrize(("protocol", "size"), [("pidm", 256), ("gfla", 256), ("cfld", 512)])
def test_a_perfect_output_scores_1(protocol, size, root, tmp_path):
    output = copy_of(Image.open(root / "test_highres" / TARGET), protocol, size)
    assert evaluate(root, tmp_path / "out", protocol, size, save(output, tmp_path))[0] == pytest.approx([1, 100])


@pytest.mark.parametrize(("protocol", "size"), [("patn", 256), ("gfla", 256), ("cfld", 512)])
def test_a_models_output_is_resampled_once(protocol, size, root, guided_run, tmp_path):
    (pair,), generator = read_pairs(root, "test"), library.load(guided_run).generator
    inputs = (*pair.sources_on_canvas((64, 64)), pair.target.on_canvas((64, 64))[1])
    source, source_pose, target_pose = (torch.tensor(x)[None] for x in inputs)
    output = Image.fromarray(to_pixels(generator(to_signed(source), source_pose, target_pose))[0, :, 10:54])
    scores = evaluate(root, tmp_path, protocol, size, f"checkpoint={guided_run}")[0]
    assert scores == pytest.approx(expected(output, Image.open(pair.target.path), protocol, size), abs=5e-5)


def test_pidms_networks_see_its_square_copy_as_opencv_narrows_it(root):
    truth = Image.open(root / "test_highres" / TARGET)
    theirs = cv2.resize(np.asarray(copy_of(truth, "pidm", 256), np.float32), (176, 256))
    ours = PROTOCOLS["pidm"].view(truth, DEEPFASHION).for_network()
    np.testing.assert_allclose(ours.permute(1, 2, 0), theirs, atol=0.01)
