import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
import torch.nn.functional as F
import torch_fidelity
import torchvision
from PIL import Image, ImageFilter, ImageOps
from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.evaluation.features import Features
from gpa.evaluation.metrics import METRICS
from tests import datasets
from tests.runs import gpa
from tests.weights import save_inception, save_resnet50, save_torchvision_inception

SAMPLE = datasets.figures()
OUTPUTS = [SAMPLE.images[target].filter(ImageFilter.BoxBlur(n + 1)) for n, (_, target) in enumerate(SAMPLE.pairs)]


@pytest.fixture
def root(tmp_path):
    datasets.write_patn(tmp_path / "data", datasets.figures(outfits=3, first=10), "train")
    return datasets.write_patn(tmp_path / "data", SAMPLE)


def save(root, name="{a}_2_{b}_vis.png", change=lambda image: image):
    for n, ((a, b), image) in enumerate(zip(SAMPLE.pairs, OUTPUTS, strict=True)):
        (path := root.parent / "outputs" / name.format(a=a[:-4], b=b[:-4], n=n)).parent.mkdir(
            exist_ok=True, parents=True
        )
        change(image).save(path)
    return root.parent / "outputs"


def evaluate(root, *words, outputs=None, metrics="l1"):
    out = root.parent / "out"
    words = f"generated={outputs or root.parent / 'outputs'}", f"data.root={root}", f"out={out}", *words
    return gpa("evaluate", *words, f"metrics=[{metrics}]") or json.loads((out / "metrics.json").read_text())


def errors(root):
    truths = (Image.open(root / "test" / target) for _, target in SAMPLE.pairs)
    return [np.abs(np.asarray(x, int) - truth).mean() / 255 for x, truth in zip(OUTPUTS, truths, strict=True)]


def five_panels(image):
    strip = Image.new("RGB", (5 * image.width, 256))
    strip.paste(image, (4 * image.width, 0))
    return strip


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("{a}_2_{b}_vis.png", Image.Image.copy, []),
        ("rank{n}/{a}_to_{b}.PNG", Image.Image.copy, []),
        ("{a}.jpg___{b}.jpg_vis.png", five_panels, []),
        ("fake-{a}+{b}-epoch9.png", datasets.with_bars, []),
        ("{b}_from_{a}.png", Image.Image.copy, []),
        ("{a}_2_{b}_vis.png", lambda image: five_panels(datasets.with_bars(image)), []),
        ("out{n:05}.png", Image.Image.copy, ["naming=outINDEX"]),
    ],
)
def test_any_naming_and_framing_gives_the_same_score_and_interval(root, name, change, words):
    save(root, name, change)
    report, expected = evaluate(root, *words), errors(root)
    assert (report["pairs"], report["l1"]) == (5, pytest.approx(np.mean(expected)))
    interval = scipy.stats.t.interval(0.95, 4, np.mean(expected), scipy.stats.sem(expected))
    assert report["intervals"]["model"]["l1"] == pytest.approx(interval)


def test_names_that_say_nothing_or_two_things_are_refused(root):
    save(root, "{n}.png")
    assert "naming=INDEX" in evaluate(root)
    save(root, "{a}-{b}-fake.png"), save(root, "{a}-{b}-real.png")
    assert "Choose with naming=" in evaluate(root)


def test_missing_and_unreadable_outputs_are_counted_and_named(root, capsys):
    first, second, *_ = sorted(save(root).iterdir())
    first.unlink()
    second.write_bytes(second.read_bytes()[:300])
    report = evaluate(root)
    assert (report["pairs"], report["l1"]) == (3, pytest.approx(np.mean(errors(root)[2:])))
    assert [x["target"] + ".jpg" for x in report["missing"]] == [target for _, target in SAMPLE.pairs[:2]]
    assert second.name in report["missing"][1]["reason"]
    assert "2 pairs are not scored" in capsys.readouterr().out


def test_a_corrupt_truth_stops_the_evaluation_unless_it_may_be_skipped(root):
    save(root)
    (root / "test" / SAMPLE.pairs[0][1]).write_bytes(b"")
    assert "data.skip_bad=true" in evaluate(root)
    report = evaluate(root, "data.skip_bad=true")
    assert (report["pairs"], len(report["missing"])) == (4, 1)


def test_fid_and_kid_equal_torch_fidelitys_after_one_pass_of_the_network(root, tmp_path, monkeypatch):
    weights, outputs = save_inception(tmp_path / "inception.pth"), save(root)
    shutil.copy(next((root / "train").iterdir()), root / "test")  # in the split's folder, though in no pair
    monkeypatch.setitem(METRICS, "kid", replace(METRICS["kid"], on_sets=replace(METRICS["kid"].on_sets, at_all=5)))
    seen, forward = [], FeatureExtractorInceptionV3.forward
    monkeypatch.setattr(FeatureExtractorInceptionV3, "forward", lambda self, x: seen.append(len(x)) or forward(self, x))
    report = evaluate(root, "protocol=standard", f"weights.inception={weights}", metrics="fid,kid")
    assert sum(seen) == 5 + 5 + 1 + 11  # outputs, sources, the blank image and the real set
    options = {"feature_extractor_weights_path": str(weights), "cuda": False, "verbose": False, "save_cpu_ram": True}
    expected = torch_fidelity.calculate_metrics(
        input1=str(outputs), input2=str(root / "test"), fid=True, kid=True, kid_subset_size=5, **options
    )
    assert expected["frechet_inception_distance"] > 1
    assert report["fid"] == pytest.approx(expected["frechet_inception_distance"], rel=1e-4)
    assert report["kid"] == pytest.approx(expected["kernel_inception_distance_mean"], rel=1e-2)
    assert "only 5 images" in report["warnings"][0]


def test_max_pairs_scores_an_even_spread_says_so_and_keeps_the_files_numbers(root, capsys):
    save(root, "{n}.png")
    report = evaluate(root, "naming=INDEX", "max_pairs=2")
    assert (report["pairs"], report["l1"]) == (2, pytest.approx(np.mean(errors(root)[:3:2])))
    assert "2 of the 5 pairs" in capsys.readouterr().out
    assert evaluate(root, "naming=INDEX", "max_pairs=5")["warnings"] == []


@torch.no_grad()
def test_legacy_fid_equals_the_steps_of_gflas_script(root, tmp_path):
    weights = save_torchvision_inception(tmp_path / "inception.pth")
    network = torchvision.models.Inception3(aux_logits=True, init_weights=False).eval()
    network.load_state_dict(torch.load(weights))
    layers = [x for name, x in network.named_children() if name not in ("AuxLogits", "dropout", "fc")]
    statistics = []
    for folder in (save(root), root / "train"):
        copies = [Image.open(path).resize((256, 256), Image.Resampling.BILINEAR) for path in folder.iterdir()]
        images = torch.tensor(np.array(copies)).permute(0, 3, 1, 2) / 255
        images = F.interpolate(images, (299, 299), mode="bilinear")
        mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None]
        features = (
            torch.nn.Sequential(*layers)(images * deviation / 0.5 + (mean - 0.5) / 0.5).flatten(1).double().numpy()
        )
        statistics.append((features.mean(0), features))
    # The covariances are taken in a basis of the features' span, where the matrix root takes no time.
    basis = scipy.linalg.orth(np.concatenate([x for _, x in statistics]).T)
    (mean_a, a), (mean_b, b) = ((mean, np.cov((x @ basis).T)) for mean, x in statistics)
    expected = ((mean_a - mean_b) ** 2).sum() + np.trace(a + b) - 2 * np.sqrt(np.linalg.eigvals(a @ b) + 0j).real.sum()
    report = evaluate(root, "protocol=gfla", f"weights.legacy_inception={weights}", metrics="fid,legacy_fid")
    assert expected > 0.1
    assert report["fid"] == report["legacy_fid"] == pytest.approx(expected, rel=1e-4)


def test_real_statistics_are_cached_by_content(root, tmp_path, monkeypatch):
    weights, seen, pooled = save_resnet50(tmp_path / "r.safetensors"), [], Features.pooled
    monkeypatch.setattr(Features, "pooled", lambda self, views: seen.append(len(views)) or pooled(self, views))
    save(root)

    def run(data):
        seen.clear()
        return evaluate(data, f"weights.resnet50={weights}", metrics="resnet_frechet,resnet_distance"), sum(seen)

    (first, computed), (again, cached) = run(root), run(root.rename(tmp_path / "moved"))
    assert (computed - cached, again["resnet_frechet"]) == (10, pytest.approx(first["resnet_frechet"]))
    assert first["baselines"]["real_vs_real"]["resnet_frechet"] > 0
    assert 0 < first["resnet_distance"] < first["baselines"]["blank"]["resnet_distance"]
    OUTPUTS[4].save(tmp_path / "moved/test" / SAMPLE.pairs[0][0])
    assert run(tmp_path / "moved")[1] == computed


@pytest.mark.parametrize(("protocol", "expected"), [("patn", (0.76325, 0.66498)), ("standard", (0.66645, 0.52231))])
def test_dscs_published_outputs_get_the_reference_values(protocol, expected, samples, tmp_path):
    (tmp_path / "data").symlink_to(samples / "dsc-published")
    report = evaluate(tmp_path / "data", f"protocol={protocol}", outputs=tmp_path / "data/generated", metrics="ssim")
    assert (report["ssim"], report["baselines"]["copy_source"]["ssim"]) == pytest.approx(expected, abs=2e-4)


def test_the_baselines_on_176_pixel_photos_get_their_reference_values(samples, tmp_path):
    (tmp_path / "data").symlink_to(samples / "deepfashion-mini")
    report = evaluate(tmp_path / "data", "naming=TARGET", outputs=tmp_path / "data/test", metrics="ssim,l1")
    assert (report["ssim"], report["l1"]) == pytest.approx((1, 0))
    assert report["baselines"]["copy_source"] == pytest.approx({"ssim": 0.672, "l1": 0.152}, abs=6e-4)
    assert report["baselines"]["blank"] == pytest.approx({"ssim": 0.736, "l1": 0.205}, abs=6e-4)


def on_white(image):
    """Nothing but the figure's middle, so that the sides of a stretched copy are as blank as bars."""
    return ImageOps.expand(image.crop((40, 0, 136, 256)), (40, 0), "white")


@pytest.mark.parametrize("prepare", [Image.Image.copy, on_white])
def test_stretched_outputs_beside_truths_with_bars_are_read_as_stretched(prepare, tmp_path):
    sample = replace(SAMPLE, images={name: prepare(image) for name, image in SAMPLE.images.items()})
    datasets.DEEPFASHION_LAYOUTS["dsc"](tmp_path / "data", sample)
    datasets.write_images(tmp_path / "outputs", sample, lambda image: image.resize((256, 256)))
    report = evaluate(tmp_path / "data", "naming=TARGET", "data.bars=true", metrics="ssim")
    assert report["ssim"] > 0.97 and report["output_bars"] is False


def test_square_outputs_of_narrow_photos_are_stretched_padded_or_panels(tmp_path):
    root = datasets.write_folder(tmp_path / "data/test", figure_split("test", (64, 128)).photos[:4]).parent
    datasets.write_folder(root / "train", figure_split("train", (64, 128)).photos[:2])
    (tmp_path / "outputs").mkdir()

    def scored(square):
        for photo in (pair.target for pair in read_pairs(root, "test")):
            square(photo.image()).save(tmp_path / "outputs" / f"{photo.stem}.png")
        return evaluate(root, "naming=TARGET")

    assert scored(lambda image: image.resize((256, 256)))["l1"] < 0.01
    assert scored(lambda image: ImageOps.pad(image, (128, 128)))["l1"] == 0
    assert "panels=N" in scored(lambda image: ImageOps.pad(image, (128, 128), centering=(1, 0)))
    assert evaluate(root, "naming=TARGET", "panels=2")["l1"] == 0
    assert "is for DeepFashion" in evaluate(root, "naming=TARGET", "size=512")


def test_size_512_needs_the_large_photos_and_finds_them_beside_the_small(tmp_path):
    root, large = tmp_path / "data", lambda image: image.resize((352, 512), Image.Resampling.NEAREST)
    datasets.DEEPFASHION_LAYOUTS["official"](root, SAMPLE)
    datasets.write_images(tmp_path / "outputs", SAMPLE, large)
    words = "naming=TARGET", "protocol=cfld", "size=512"
    assert "enlarged photos" in evaluate(root, *words)
    datasets.write_images(root / "img_highres", SAMPLE, large, datasets.nested)
    assert evaluate(root, *words)["l1"] == 0


def test_too_few_images_give_no_figure_and_the_real_set_is_on_record(root, tmp_path, offline):
    weights = f"weights.resnet50={save_resnet50(tmp_path / 'r.safetensors')}"
    words = f"generated={save(root)}", f"data.root={root}", f"out={tmp_path / 'all'}", weights, "max_pairs=1"
    assert gpa("evaluate", *words) is None
    report = json.loads((tmp_path / "all/metrics.json").read_text())
    assert report["resnet_frechet"] is None and "at least 10" in report["unavailable"]["resnet_frechet"]
    named = evaluate(root, weights, "max_pairs=2", metrics="resnet_frechet")["real_sets"]["resnet_frechet"]
    assert (named["split"], named["images"]) == ("test", 4)


def test_poor_outputs_with_marks_in_their_bars_are_not_taken_for_stretched(root):
    def marked(image):
        square = datasets.with_bars(Image.blend(image, Image.new("RGB", image.size), 0.7))
        square.paste((255, 0, 0), (10, 0, 12, 256))
        return square

    save(root, change=marked)
    assert evaluate(root)["output_bars"] is True
