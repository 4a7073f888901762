import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image

from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.data.poses.pose import make_pose
from gpa.errors import UserError
from gpa.inference.framing import as_in_training, lies_within
from gpa.inference.inputs import Person
from gpa.marking import NOTICE
from tests.datasets import write_openpose
from tests.runs import gpa

PHOTO, OTHER = figure_split("test", (240, 320)).photos[:2]


def difference(a, b):
    return np.abs(np.asarray(a, int) - np.asarray(b)).mean()


def moved(pose, scale, shift=(0, 0)):
    return make_pose((pose[:, :2] + 0.5) * scale - 0.5 + shift, pose[:, 2])


def test_without_frame_and_fit_it_gives_what_evaluation_does(guided_run, tmp_path):
    assert gpa("evaluate", f"checkpoint={guided_run}", f"out={tmp_path}", "metrics=[l1]", "batch_size=1") is None
    pair = read_pairs(guided_run.parent / "data", "test")[0]
    poses = [write_openpose(tmp_path / f"{n}.json", x.pose) for n, x in enumerate((pair.source, pair.target))]
    words = "--source", pair.source.path, "--source-pose", poses[0], "--target-pose", poses[1], "-o", tmp_path / "o.png"
    file = shutil.copy(guided_run / "model.safetensors", tmp_path)
    assert gpa("morph", file, *words, "--frame", "none", "--no-fit") is None
    expected = Image.open(tmp_path / f"generated/{pair.source.stem}_2_{pair.target.stem}_vis.png")
    assert np.abs(np.asarray(Image.open(tmp_path / "o.png"), int) - expected).max() <= 1


def test_the_result_does_not_depend_on_how_the_photo_is_stored_or_framed(model, tmp_path):
    image, exif = PHOTO.image(), Image.Exif()
    expected = model.morph(image, PHOTO.pose, OTHER.pose)
    exif[ExifTags.Base.Orientation] = 6
    image.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "turned.png", exif=exif)
    cut_out = np.array(image.convert("RGBA"))
    cut_out[(cut_out == 255).all(2)] = 0
    for same in (tmp_path / "turned.png", Image.open(tmp_path / "turned.png"), cut_out):
        assert difference(model.morph(same, PHOTO.pose, OTHER.pose), expected) == 0
    wide = Image.new("RGB", (1500, 500), "white")
    wide.paste(image, (1100, 30))
    assert difference(model.morph(wide, moved(PHOTO.pose, 1, (1100, 30)), OTHER.pose), expected) < 0.5
    assert difference(model.morph(image.resize((3000, 4000)), moved(PHOTO.pose, 12.5), OTHER.pose), expected) < 0.5
    assert difference(model.morph(image, PHOTO.pose, moved(OTHER.pose, 3, (500, -90))), expected) < 0.1
    assert difference(model.morph(image, PHOTO.pose, PHOTO.pose), expected) > 2


def test_a_fitted_pose_gets_the_sources_size_and_place(model):
    sources = model.encode([Person(PHOTO.image(), PHOTO.pose, "photo")], "none")
    fitted = model.place(sources, moved(PHOTO.pose, 5, (40, 900))[None], fit=True).poses[0]
    np.testing.assert_allclose(fitted, sources.placements[0].pose(PHOTO.pose), atol=1e-3)


@given(st.sets(st.integers(0, 17), max_size=16), st.floats(0.1, 20), st.floats(0.3, 3))
def test_any_figure_is_framed_inside_the_picture(model, missing, scale, stretch):
    pose = moved(PHOTO.pose, (scale * stretch, scale), (700, -50))
    pose[list(missing)] = 0
    assert lies_within(as_in_training(pose[None], model.framing, model.size)(pose[None]), model.picture)


def test_a_training_figure_is_framed_about_as_it_was(model):
    scales = [as_in_training(pose[None], model.framing, model.size).scale for pose in model.framing.examples]
    assert np.median(scales) == pytest.approx(1, abs=0.05)
    assert model.picture == (10, 0, 54, 64)


@pytest.mark.parametrize("name", ["o.png", "o.JPG", "o.webp"])
def test_written_images_say_that_they_are_generated(name, guided_run, files):
    assert (
        gpa("morph", guided_run, "--source", "photo.png", "--target-pose", "pose.json", "-o", name, "--height", 128)
        is None
    )
    assert Image.open(name).size == (88, 128)
    assert NOTICE.encode() in (files / name).read_bytes() and b"trainedAlgorithmicMedia" in (files / name).read_bytes()


def test_several_sources_and_a_folder_of_targets_with_a_bad_one(guided_run, files, capsys):
    for name in ("a_keypoints", "more/b"):
        write_openpose(files / f"poses/{name}.json", OTHER.pose)
    write_openpose(files / "poses/nobody.json")
    message = gpa("morph", guided_run, "--source", "photo.png", "photo.png", "--target-pose", "poses", "-o", "out")
    assert "1 of 3 files failed" in message and "nobody.json: it shows no person" in capsys.readouterr().err
    assert sorted(path.relative_to(files).as_posix() for path in files.glob("out/**/*.png")) == [
        "out/a.png",
        "out/more/b.png",
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--source photo.png -o o.png", "Pass --target-pose"),
        ("--source photo.png --target-pose pose.json -o photo.png", "photo.png is the input photo.png"),
        ("--source photo.png --target-pose pose.json -o o.txt", "End the name in .png"),
        ("--source pose.json --target-pose pose.json -o o.png", "pose.json: it is not an image"),
        ("--source small.png --target-pose pose.json -o o.png", "--detector-weights=FILE"),
        ("--source small.png --source-pose pose.json --target-pose pose.json -o o.png", "lie outside its 24 × 32"),
    ],
)
def test_a_mistake_gets_its_cause_and_remedy(words, message, guided_run, files, offline):
    PHOTO.image().resize((24, 32)).save("small.png")
    assert message in gpa("morph", guided_run, *words.split())


def test_no_picture_replaces_the_source_and_a_folder_holds_one_result(guided_run, files):
    write_openpose(files / "poses/photo_keypoints.json", PHOTO.pose)
    write_openpose(files / "poses/a.json", OTHER.pose)
    words, photo = ("morph", guided_run, "--source", "photo.png", "--target-pose"), (files / "photo.png").read_bytes()
    assert "is the input photo.png" in gpa(*words, "poses", "-o", files / "poses/..")
    assert (files / "photo.png").read_bytes() == photo and not (files / "a.png").exists()
    assert gpa(*words, "poses", "-o", "out") is None
    write_openpose(files / "poses/a.json")
    assert "1 of 2 files failed" in gpa(*words, "poses", "-o", "out")
    assert [path.name for path in files.glob("out/*.png")] == ["photo.png"]
    write_openpose(files / "others/b.json", OTHER.pose)
    assert "has pictures of other targets" in gpa(*words, "others", "-o", "out")


def test_results_among_the_target_photos_are_no_targets(guided_run, files):
    for _ in range(2):
        assert gpa("morph", guided_run, "--source", "photo.png", "--target", ".", "-o", "out") is None
    assert list(files.glob("out/**/*.png")) == [files / "out/photo.png"]


@pytest.mark.parametrize(
    ("names", "refused"),
    [
        ("anna.jpg bob.jpg", True),
        ("7 8", True),
        ("neighbour.png", True),
        ("bob.jpg photo.jpg", False),
        ("old.png", False),
    ],
)
def test_another_photos_keypoints_are_refused(names, refused, model, files):
    OTHER.image().save("neighbour.png")
    entries = [{"image_id": name, "keypoints": OTHER.pose.ravel().tolist()} for name in names.split()]
    entries[-1]["keypoints"] = PHOTO.pose.ravel().tolist()
    (files / "results.json").write_text(json.dumps(entries))
    if refused:
        with pytest.raises(UserError, match=r"results.json: it has the keypoints of .* and none of photo.png"):
            model.morph("photo.png", "results.json", OTHER.pose)
    else:
        expected = model.morph("photo.png", PHOTO.pose, OTHER.pose)
        assert difference(model.morph("photo.png", "results.json", OTHER.pose), expected) == 0


def test_wrong_arguments_in_python_are_named(model):
    with pytest.raises(UserError, match="float64 array"):
        model.morph(np.zeros((9, 9, 3)), PHOTO.pose, OTHER.pose)
    with pytest.raises(UserError, match="target_pose: a person has 15 numbers"):
        model.morph(PHOTO.image(), PHOTO.pose, OTHER.pose[:5])
