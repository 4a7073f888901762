import json
import pickle
import shutil

import numpy as np
import pytest
from PIL import Image

from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.data.layouts import read_split
from gpa.data.layouts.reading import ReadOptions
from gpa.errors import UserError
from gpa.output_folder import OutputFolder
from tests import datasets
from tests.runs import TINY, gpa

PHOTOS = figure_split("test", (96, 128)).photos[:8]
NEAR = (-1, 0, 1)


@pytest.fixture(params=["figures", "real"])
def sample(request):
    if request.param == "figures":
        return datasets.figures()
    return datasets.real_sample(request.getfixturevalue("samples") / "deepfashion-mini")


@pytest.fixture
def patn(tmp_path):
    datasets.write_patn(tmp_path / "data", datasets.figures(first=10), "train")
    return datasets.write_patn(tmp_path / "data", datasets.figures())


@pytest.mark.parametrize("layout", datasets.DEEPFASHION_LAYOUTS)
def test_every_deepfashion_layout_gives_the_same_pairs_and_joints_on_the_same_pixels(layout, sample, tmp_path):
    datasets.DEEPFASHION_LAYOUTS[layout](tmp_path, sample)
    pairs = read_pairs(tmp_path, "test")
    assert [tuple(f"{x.stem}.jpg".replace("fasion", "fashion") for x in (p.source, p.target)) for p in pairs] == (
        sample.pairs
    )
    for pair, (name, _) in zip(pairs[:10], sample.pairs, strict=False):
        (pixels, pose), points = pair.source.on_canvas((256, 256)), sample.points[name]
        present = (points != -1).any(1)
        assert (pose[:, 2] > 0).tolist() == present.tolist()
        np.testing.assert_allclose(pose[present, :2], points[present] + (40, 0), atol=1)
        expected = np.asarray(datasets.with_bars(sample.images[name]), int)
        errors = {(x, y): np.abs(np.roll(pixels, (x, y), (1, 0)) - expected).mean() for x in NEAR for y in NEAR}
        assert min(errors, key=errors.get) == (0, 0)


@pytest.mark.parametrize("layout", [*datasets.DEEPFASHION_LAYOUTS, "folder"])
def test_a_split_can_be_sent_to_a_spawned_loader_process(layout, tmp_path):
    if layout == "folder":
        datasets.write_folder(tmp_path, PHOTOS)
    else:
        datasets.DEEPFASHION_LAYOUTS[layout](tmp_path, datasets.figures())
    split = read_split(tmp_path, "test", ReadOptions()).split
    sent = pickle.loads(pickle.dumps(split))
    np.testing.assert_equal(sent.pairs[1].target.on_canvas((32, 32)), split.pairs[1].target.on_canvas((32, 32)))
    assert [photo.path for photo in sent.images] == [photo.path for photo in split.images]


def test_a_run_inside_a_folder_of_photos_is_no_part_of_the_data(tmp_path):
    datasets.write_folder(tmp_path, PHOTOS)
    datasets.write_folder(run := tmp_path / "runs/a", PHOTOS[:2], image="samples/{stem}.png")
    OutputFolder(run, "run").write(run / "config.yaml", "")
    readings = [read_split(tmp_path, split, ReadOptions()) for split in ("train", "test")]
    assert sum(len(x.split.photos) for x in readings) == len(PHOTOS) and not readings[0].problems


def test_market_is_read_in_its_own_frame(tmp_path):
    photos = figure_split("test", (64, 128)).photos[:6]
    named = {f"{n // 2:04}_c{n + 1}s1_000{n}_00.jpg": photo for n, photo in enumerate(photos)}
    points = {name: photo.pose[:, :2].round().astype(int) for name, photo in named.items()}
    names = list(named)
    sample = datasets.Sample({n: x.image() for n, x in named.items()}, points, [names[:2], names[2:4], names[4:]])
    datasets.write_images(tmp_path / "test", sample)
    datasets.write_tables(tmp_path, sample, "market-")
    pair = read_pairs(tmp_path, "test")[1]
    assert pair.source.outfit == pair.target.outfit == "0001"
    np.testing.assert_array_equal(pair.target.on_canvas((64, 128))[1][:, :2], points[names[3]])


def test_keypoints_between_two_frames_are_refused_until_the_frame_is_given(tmp_path):
    sample = datasets.figures()
    datasets.write_images(tmp_path / "test", sample)
    datasets.write_tables(tmp_path, sample, move=lambda points: points + np.array([20, 0]))
    with pytest.raises(UserError, match=r"data\.frame=256x176 or data\.frame=256x256"):
        read_pairs(tmp_path, "test")
    x = sample.points[sample.pairs[1][0]][0, 0]
    assert [read_pairs(tmp_path, "test", frame=f)[1].source.pose[0, 0] for f in ("256x176", "256x256")] == [
        x + 20,
        x - 20,
    ]


@pytest.mark.parametrize("name", ["../secret.jpg", "..\\secret.jpg", "{root}/secret.jpg", "a/../../secret.jpg"])
def test_a_name_cannot_leave_the_folder(patn, name):
    Image.new("RGB", (176, 256)).save(patn / "secret.jpg")
    name, lists = name.format(root=patn), f"{[9] * 18}:{[9] * 18}"
    for table, row in (("pairs", f"{name},{name}"), ("annotation", f"{name}:{lists}")):
        with (patn / f"fasion-resize-{table}-test.csv").open("a") as file:
            print(row, file=file)
    with pytest.raises(UserError, match=r"line 7: .* reaches outside"):
        read_pairs(patn, "test")


def test_linked_folders_work(patn, tmp_path):
    (patn / "test").rename(tmp_path / "elsewhere")
    (patn / "test").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere/loop").symlink_to(tmp_path / "elsewhere")
    assert read_pairs(patn, "test")[0].source.image().size == (176, 256)


@pytest.mark.parametrize(
    ("image", "pose"),
    [
        ("{outfit}/{stem}.png", "{outfit}/{stem}_keypoints.json"),
        ("{outfit}/{stem} é.PNG", "{outfit}/{stem} é.json"),
        ("images/{outfit}/{stem}.png", "keypoints/{outfit}/{stem}_keypoints.json"),
        ("photos/{outfit}/{stem}.webp", "openpose/{stem}_keypoints.json"),
        ("{outfit}/image/{stem}.png", "{outfit}/pose/{stem}.json"),
    ],
)
def test_a_plain_folder_pairs_the_photos_of_each_subfolder(image, pose, tmp_path):
    datasets.write_folder(tmp_path, PHOTOS, image, pose)
    for litter in (".DS_Store", "Thumbs.db", "._figure0000_0.png"):
        (tmp_path / litter).write_bytes(b"\0")
    train, test = (read_pairs(tmp_path, split) for split in ("train", "test"))
    assert (len(train), len(test)) == (6, 2)
    assert not {x.source.outfit for x in train} & {x.source.outfit for x in test}
    expected = {photo.stem: photo.pose for photo in PHOTOS}
    for pair in [*train, *test]:
        assert pair.source.path.stem[:10] == pair.target.path.stem[:10]
        np.testing.assert_allclose(pair.source.pose, expected[pair.source.path.stem[:12]])


def test_single_photos_train_and_score_only_as_unpaired(tmp_path, offline):
    root = datasets.write_folder(tmp_path / "data", PHOTOS, "image/{stem}.png", "keypoints/{stem}_keypoints.json")
    words = *TINY, "perceptual=pyramid", f"data.root={root}", "trainer.max_steps=2", f"run_dir={tmp_path / 'run'}"
    assert "experiment=unpaired" in gpa("train", "experiment=pivot", *words)
    assert gpa("train", "experiment=unpaired", *words) is None
    _, warp, warped, _, other, reposed = np.split(np.asarray(Image.open(*tmp_path.glob("run/samples/*")))[:, 96:], 6)
    assert (warp != other).any() and (warped != reposed).any() and reposed.std() > 0
    assert gpa("evaluate", f"checkpoint={tmp_path / 'run'}") is None
    assert json.loads((tmp_path / "run/metrics.json").read_text())["task"] == "affine"


def test_real_single_photos_are_all_found(samples):
    splits = [read_split(samples / "unpaired-photos", name, ReadOptions()) for name in ("train", "test")]
    assert [(len(x.split.photos), len(x.split.pairs), x.problems) for x in splits] == [(13, 0, []), (2, 0, [])]


def check(root, capsys):
    status = gpa("data", "check", root, "--json", "--sheet", root.parent / "sheet.png")
    return status, json.loads(capsys.readouterr().out)


def test_the_check_passes_a_clean_dataset_and_draws_its_sheet(patn, capsys):
    status, report = check(patn, capsys)
    assert (status, report["problems"]) == (None, [])
    assert (report["splits"]["test"]["images"], report["splits"]["test"]["pairs"]) == (10, 5)
    assert "256x176" in report["splits"]["train"]["frame"]
    assert Image.open(report["contact_sheet"]).width > 1000


def test_the_check_lists_each_problem_with_its_file_and_line(patn, capsys):
    sample = datasets.figures()
    names = list(sample.images)
    (patn / "test" / names[2]).unlink()
    (patn / "test" / names[4]).write_bytes((patn / "test" / names[4]).read_bytes()[:2000])
    del sample.points[names[6]]
    sample.points[names[8]][:] = -1
    sample.points[names[9]] += 300
    datasets.write_tables(patn, sample)
    shutil.rmtree(patn / "train")
    datasets.write_patn(patn, datasets.figures(outfits=1), "train")
    status, report = check(patn, capsys)
    found = {x["kind"]: (x["file"].rpartition("/")[2], x["line"]) for x in report["problems"]}
    assert status == 1
    assert found == {
        "missing image": ("fasion-resize-pairs-test.csv", 3),
        "missing pose": ("fasion-resize-pairs-test.csv", 5),
        "pairs left out": ("fasion-resize-pairs-test.csv", None),
        "empty pose": ("fasion-resize-annotation-test.csv", 9),
        "corrupt image": (names[4], None),
        "keypoints do not fit": (names[9], None),
        "outfit in both splits": (names[1], None),
    }


def test_training_refuses_a_missing_image_unless_told_to_skip_it(patn, tmp_path, capsys):
    next((patn / "train").iterdir()).unlink()
    words = "train", *TINY, f"data.root={patn}", "trainer.max_steps=1", f"run_dir={tmp_path / 'run'}"
    assert "data.skip_bad=true" in gpa(*words)
    assert not (tmp_path / "run").exists()
    assert gpa(*words, "data.skip_bad=true") is None
    assert "1 of its pairs" in capsys.readouterr().err


@pytest.mark.parametrize("pattern", ["{:04}.jpg", "IMG_{:04}.jpg"])
def test_where_names_say_nothing_the_pairs_make_the_outfits(pattern, tmp_path):
    sample = datasets.figures()
    rename = {name: pattern.format(n) for n, name in enumerate(sample.images)}.get
    datasets.write_images(tmp_path / "test", sample, rename=rename)
    datasets.write_tables(tmp_path, sample, rename=rename)
    pairs = read_pairs(tmp_path, "test")
    assert len({x.source.outfit for x in pairs}) == 5 and all(x.source.outfit == x.target.outfit for x in pairs)


def test_a_validation_folder_is_not_trained_on(tmp_path):
    datasets.write_folder(tmp_path / "train", PHOTOS[:6])
    datasets.write_folder(tmp_path / "val", PHOTOS[6:])
    assert [len(read_pairs(tmp_path, split)) for split in ("train", "test")] == [6, 2]


def test_the_sheet_never_replaces_a_users_file(patn, capsys):
    (patn.parent / "sheet.png").write_text("mine")
    assert check(patn, capsys)[1]["contact_sheet"] is None and (patn.parent / "sheet.png").read_text() == "mine"
