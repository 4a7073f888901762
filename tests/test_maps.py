"""Maps beside photos. Most are made from a photo's own pixels, so the photo is their oracle."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import ExifTags, Image, PngImagePlugin
from torch import nn
from torch.utils.data import DataLoader

import gpa as library
from gpa.data import PairDataset
from gpa.data.affine import Warped
from gpa.data.canvas import DEEPFASHION_WITH_BARS, to_pixels
from gpa.data.figures import Figure
from gpa.data.maps import Map
from gpa.data.photos import Pair, Reduced
from gpa.errors import UserError
from gpa.evaluation.outputs import Given, generate
from gpa.inference.exporting import export_onnx
from gpa.models.model_file import load_model
from gpa.processes.team import ALONE
from gpa.training.step import Trainer
from gpa.training.training_data import open_training_data
from tests import datasets
from tests.runs import FULL, TINY, gpa, last_checkpoint, settings

SIZE, CPU = (80, 128), torch.device("cpu")


class Blocks(Figure):
    """Black where the figure is, in blocks. Its sides are labelled 2 and 7, so blending would give labels between."""

    def image(self, shrink=1):
        coarse = np.asarray(super().image().reduce(8)).min(2) < 235
        return Image.fromarray(np.uint8(~coarse * 255)).resize(self.size, Image.Resampling.NEAREST).convert("RGB")

    def sides(self):
        return np.uint8((np.asarray(self.image())[..., 0] == 0) * np.where(np.arange(SIZE[0]) < self.pose[1, 0], 2, 7))


PHOTOS = [Blocks(outfit, pose, SIZE) for outfit in range(5) for pose in range(3)]


class Spy(nn.Module):
    def __init__(self, task):
        super().__init__()
        self.task, self.samples = task, []

    def forward(self, sample):
        self.samples.append(sample)
        return sample.output.mean((1, 2, 3))


class Painter(nn.Module):
    """Draws the target's map, and the source's faintly."""

    def __init__(self, noise=0.0):
        super().__init__()
        self.noise, self.faint = noise, nn.Parameter(torch.tensor(0.1))

    def forward(self, source, source_pose, target_pose, source_maps, target_maps):
        image = 2 * target_maps["sides"][:, :1] - 1 + self.faint * source_maps["sides"][:, 2:3]
        return image + self.noise * torch.randn_like(source)


def write_data(root):
    datasets.write_folder(root / "photos/train", PHOTOS[:9])
    datasets.write_folder(root / "photos/test", PHOTOS[9:])
    for photo in PHOTOS:
        (root / "sides" / photo.outfit).mkdir(parents=True, exist_ok=True)
        (root / "ink").mkdir(exist_ok=True)
        Image.fromarray(photo.sides()).save(root / "sides" / photo.outfit / f"{photo.stem}.png")
        Image.fromarray(~np.asarray(photo.image())).reduce(2).save(root / "ink" / f"{photo.stem}.png")
    sides = f"+data.maps.sides={{folder:{root}/sides,labels:8,swap:[[2,7]]}}"
    return f"data.root={root / 'photos'}", sides, f"+data.maps.ink.folder={root}/ink"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("maps")


@pytest.fixture(scope="module")
def data(root):
    sys.modules["mapped"] = SimpleNamespace(Spy=Spy, Painter=Painter)
    yield write_data(root)
    del sys.modules["mapped"]


def conditioned(data):
    return *FULL, *data, "model.conditions=[sides,ink]", "trainer.mirror=true", "validation.share=0.4"


@pytest.fixture(scope="module")
def run(data, root):
    return library.train(*conditioned(data), "trainer.max_steps=3", f"run_dir={root / 'run'}")


@pytest.fixture(scope="module")
def painter(data, root):
    words = *TINY, *data, "model.conditions=[sides]", "generator=custom", "generator.network._target_=mapped.Painter"
    return library.train(*words, "trainer.max_steps=1", f"run_dir={root / 'painter'}") / "model.safetensors"


@pytest.mark.parametrize("task", ["pairs", "affine"])
def test_maps_cover_their_photo_in_every_sample_that_a_term_sees(task, data):
    words = "trainer.mirror=true", "trainer.affine_share=0.3", "trainer.neighbour_share=0.3", "trainer.sources=2"
    words += "trainer.batch_size=24", "trainer.micro_batch=12", "loss.perceptual=0", "loss.self_supervised=0"
    options = settings(*TINY, *data, *words, f"+loss.terms.spy={{_target_:mapped.Spy,weight:1,task:{task}}}")
    opened = open_training_data(options, False, ALONE)
    trainer = Trainer(opened.pin_split(options), CPU)
    trainer.step(opened.stream(trainer).batch(0), 0)
    first, second = trainer.objective.terms[0].module.samples
    for x in (first, second):
        for images, maps in ((x.source, x.source_maps), (x.target, x.target_maps)):
            assert maps["sides"].shape == (12, 8, 32, 32) and maps["sides"][:, [0, 2, 7]].sum(1).eq(1).all()
            assert (maps["ink"] - (1 - images) / 2).abs().max() < 0.1
            # Two nearest-neighbour steps can each be half a pixel off.
            wrong = (maps["sides"][:, 0] - (images[:, 0] + 1) / 2).abs() > (0.85 if images is x.source else 0.97)
            assert not wrong.any()
        beside_neck = torch.arange(32) - x.source_pose[:, 1, :1, None]
        assert (beside_neck * x.source_maps["sides"][:, 2]).max() < 1  # in a mirror too, 2 is the picture's left


def test_scoring_gives_a_warped_reduced_or_barred_target_the_map_of_its_truth(painter, root):
    generator = load_model(painter, allow=["mapped.Painter"])[0]
    given, barred = Given(maps={"sides": Map(str(root / "sides"), 8)}), Blocks(3, 0, SIZE)
    barred.framing = DEEPFASHION_WITH_BARS
    for photo in (PHOTOS[9], barred):
        photo.path = root / photo.outfit / photo.path.name
        warped = Warped(photo, np.float32([[1, 0.1, 0.1], [-0.1, 1, 0]]))
        for target in (photo, warped, Reduced(warped, 64)):
            (drawn,) = generate(generator, [Pair(photo, target)], 1, given=given)
            left, _, right, _ = target.framing.box(target.size)
            drawn, truth = (np.asarray(x)[:, left:right, 0] < 128 for x in (drawn, target.image()))
            assert (drawn & truth).sum() / (drawn | truth).sum() > 0.8


@pytest.mark.parametrize(("frame", "fit"), [("none", False), ("none", True), ("auto", True), ("auto", False)])
def test_morph_moves_the_targets_map_with_its_pose(frame, fit, painter):
    model, source, target = library.load(painter, allow=["mapped.Painter"]), PHOTOS[9], PHOTOS[10]
    photo, sides = (np.pad(x, [(70, 10), (5, 60)], "edge") for x in (target.image().convert("L"), target.sides()))
    poses, draw = [], model.draw
    model.draw = lambda sources, pose, maps: poses.append((pose, maps)) or draw(sources, pose, maps)
    pose = target.pose + np.float32([5, 70, 0])
    dots = np.zeros_like(sides)
    for label, (x, y, _) in enumerate(pose[[0, 4, 7, 10, 13]].round().astype(int), 1):
        dots[y - 6 : y + 7, x - 6 : x + 7] = label
    maps = {"source_maps": {"sides": source.sides()}, "target_maps": {"sides": dots.astype(np.int64)}}
    model.morph(source.image(), source.pose, pose, target=photo, frame=frame, fit=fit, **maps)
    ((placed, maps),) = poses
    for label, joint in enumerate(placed[[0, 4, 7, 10, 13], :2], 1):
        assert np.abs(np.argwhere(maps["sides"][0, label].numpy()).mean(0)[::-1] - joint).max() < 1


def test_a_run_with_conditions_resumes_exactly_also_once_a_folder_has_moved(run, data, root, tmp_path):
    words = "train", *conditioned(data), f"run_dir={tmp_path / 'run'}"
    assert gpa(*words, "trainer.max_steps=1", "trainer.workers=1") is None
    (tmp_path / "moved").symlink_to(root / "ink")
    assert gpa(*words, "trainer.max_steps=3", f"data.maps.ink.folder={tmp_path / 'moved'}") is None
    torch.testing.assert_close(after := last_checkpoint(tmp_path / "run"), last_checkpoint(run), rtol=0, atol=0)
    assert after["discriminator.encoder.stem.weight"].shape[1] == 3 + 18 + 8 + 3
    assert str(root).encode() not in (run / "model.safetensors").read_bytes()


def test_a_table_says_that_a_method_has_conditions(run, tmp_path):
    library.evaluate(f"checkpoint={run}", "metrics=[l1]", "allow_overlap=true")
    assert gpa("report", run, "-o", tmp_path) is None
    assert "is also given the target's sides, ink." in (text := (tmp_path / "table-1.tex").read_text())
    assert "subset" not in text


def test_evaluation_morph_and_a_batch_draw_from_the_same_maps(run, root, tmp_path):
    library.evaluate(f"checkpoint={run}", "metrics=[l1]", "allow_overlap=true", f"out={tmp_path}")
    maps = {"sides": {"folder": str(root / "sides"), "labels": 8}, "ink": {"folder": str(root / "ink")}}
    pairs, model = PairDataset(root / "photos", "test", (32, 32), maps=maps), library.load(run)
    pair, words = pairs.pairs[0], ["--frame", "none", "--no-fit", "-o", tmp_path / "out.png"]
    for role, photo in {"source": pair.source, "target": pair.target}.items():
        assert "conditions are [sides, ink]" in gpa(
            "morph", run, "--source", pair.source.path, "--target", pair.target.path, *words
        )
        words += [f"--{role}-map", "sides", root / "sides" / photo.outfit / photo.path.name]
        words += [f"--{role}-map", "ink", root / "ink" / photo.path.name]
    assert gpa("morph", run, "--source", pair.source.path, "--target", pair.target.path, *words) is None
    scored = Image.open(tmp_path / f"generated/{pair.source.stem}_2_{pair.target.stem}_vis.png")
    assert np.abs(np.asarray(Image.open(tmp_path / "out.png"), int) - scored).mean() < 1

    batch = next(iter(DataLoader(pairs)))
    del batch["target"]
    image = model(**batch)
    as_scored = Image.fromarray(to_pixels(image)[0, :, 6:26]).resize(SIZE)
    assert np.abs(np.asarray(as_scored, int) - scored).mean() < 1
    assert not image.equal(model(**batch | {"target_maps": batch["source_maps"]}))
    with pytest.raises(UserError, match=r"target_maps\[sides\]"):
        model(**batch | {"target_maps": {}})


def test_onnx_takes_the_maps_and_keeps_the_noise(painter, tmp_path):
    onnxruntime, generator = pytest.importorskip("onnxruntime"), load_model(painter, allow=["mapped.Painter"])[0]
    generator.network.noise = 0.05
    export_onnx(generator, tmp_path / "model.onnx", 1, 1)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    feed = {x.name: np.zeros(x.shape, np.float32) for x in session.get_inputs()}
    (image,) = session.run(None, feed | {"target_map_sides": feed["source_map_sides"] + 0.75})
    assert (image.mean(), image.std()) == pytest.approx((0.5, 0.05), abs=0.01)


def test_the_check_names_each_bad_map_and_training_refuses_or_skips_them(tmp_path, capsys):
    words = write_data(tmp_path)
    files = [tmp_path / "sides" / photo.outfit / f"{photo.stem}.png" for photo in PHOTOS]
    files[1].unlink()
    Image.new("L", (64, 64)).save(files[3])
    Image.new("L", SIZE, 8).save(files[10])
    Image.new("RGB", SIZE, "red").save(files[11])
    Image.new("L", SIZE).save(grey := tmp_path / "ink" / files[12].name)
    files[13].write_bytes(files[13].read_bytes()[:70])
    assert gpa("data", "check", tmp_path / "photos", *words[1:], "--json", "--sheet", tmp_path / "sheet.png") == 1
    found = [x["message"] for x in json.loads(capsys.readouterr().out)["problems"] if x["kind"] == "bad map"]
    causes = "no such map", "another shape", "labels run from 8 to 8", "colours", "1 channels", "cannot be read"
    for message, file, cause in zip(found, [files[n] for n in (1, 3, 10, 11)] + [grey, files[13]], causes, strict=True):
        assert file.name in message and cause in message
    words = "train", *TINY, *words, "model.conditions=[sides]", "trainer.max_steps=2", f"run_dir={tmp_path / 'run'}"
    assert "no such map" in gpa(*words)
    assert gpa(*words, "data.skip_bad=true", "trainer.max_bad_share=0.5", "validation.share=0.4") is None


LABELS = np.uint8([[13, 5], [0, 0]]).repeat(8, 0).repeat(8, 1)
GREY = Image.fromarray(LABELS)


def with_palette(indices, colours):
    image = Image.fromarray(np.uint8(indices))
    image.putpalette(np.uint8(colours).tobytes())
    return image


@pytest.mark.parametrize(
    ("name", "image", "labels", "expected"),
    [
        ("grey_palette.png", with_palette(LABELS // 5, [[0] * 3, [5] * 3, [13] * 3]), 20, LABELS),
        ("coloured_palette.png", with_palette(LABELS, np.arange(60)), 256, LABELS),
        ("shaded_palette.png", with_palette(LABELS, np.arange(0, 240, 12).repeat(3)), 20, LABELS),
        ("coloured_palette.png", with_palette(LABELS, np.arange(60)), None, 3 * LABELS[..., None] + [0, 1, 2]),
        ("long_grey_palette.png", with_palette(19 - LABELS, np.arange(19, -1, -1).repeat(3)), 20, LABELS),
        ("short_palette.png", with_palette(LABELS, np.arange(42)), 20, LABELS),
        ("rgb.png", GREY.convert("RGB"), 20, LABELS),
        ("deep.png", Image.fromarray(np.uint16(LABELS)), 20, LABELS),
        ("deep.png", Image.fromarray(np.uint16(LABELS) * 257), None, LABELS),
        ("deep.png", Image.fromarray(np.uint16(LABELS)), None, "end at 13, which is black"),
        ("mask.png", Image.fromarray(np.uint8(LABELS > 0)), None, "end at 1, which is black"),
        ("empty.png", Image.fromarray(0 * LABELS), None, 0 * LABELS),
        ("blurred.webp", GREY, 20, "lossy"),
        ("blurred.jpg", GREY, 20, "lossy"),
    ],
)
def test_a_maps_file_gives_what_was_saved_or_is_refused(name, image, labels, expected, tmp_path):
    image.save(path := tmp_path / name)
    if isinstance(expected, str):
        with pytest.raises(UserError, match=expected):
            Map("", labels).read(path, image.size, path)
    else:
        np.testing.assert_array_equal(Map("", labels).read(path, image.size, path).pixels, np.atleast_3d(expected))


def test_a_map_is_turned_as_its_exif_says_also_where_that_follows_the_pixels(tmp_path):
    (exif := Image.Exif())[ExifTags.Base.Orientation] = 3
    GREY.save(path := tmp_path / "turned.png")
    with path.open("r+b") as file:
        file.seek(-12, 2)
        PngImagePlugin.putchunk(file, b"eXIf", exif.tobytes()[6:])
        PngImagePlugin.putchunk(file, b"IEND")
    np.testing.assert_array_equal(Map("", 20).read(path, GREY.size, path).pixels[..., 0], LABELS[::-1, ::-1])


def test_options_that_cannot_work_are_refused():
    with pytest.raises(UserError, match=r"\+data.maps.parsing="):
        settings(*TINY, "model.conditions=[parsing]")
    with pytest.raises(UserError, match="swap"):
        settings(*TINY, "+data.maps.parsing={folder:x,labels:3,swap:[[1,3]]}")


def test_photos_of_one_name_cannot_share_a_map(tmp_path):
    root = datasets.write_folder(tmp_path / "photos", PHOTOS[:8])
    for folder in root.iterdir():
        first = min(folder.glob("*.png"))
        first.with_name(f"{first.stem}_keypoints.json").rename(folder / "front_keypoints.json")
        first.rename(folder / "front.png")
    (tmp_path / "masks").mkdir()
    Image.new("L", SIZE).save(tmp_path / "masks/front.png")
    words = f"data.root={root}", f"+data.maps.mask={{folder:{tmp_path / 'masks'}}}", "data.skip_bad=true"
    assert "photos have this name" in gpa("train", *TINY, *words, "trainer.max_steps=1", f"run_dir={tmp_path / 'run'}")
