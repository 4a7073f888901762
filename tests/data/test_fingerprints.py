import numpy as np
import pytest
from PIL import Image, ImageOps

from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.data.figures.drawing import Outfit, draw_figure, random_joints
from gpa.data.fingerprints import fingerprint_all, recognise, representatives
from gpa.data.photos import FilePhoto
from gpa.data.splits import Group, GroupedSplit
from gpa.data.video.store import Clip, Frames, clip_path, save_clip

SIZE = 176, 256


class Picture(FilePhoto):
    pose = None


def saved(folder, images, **options):
    folder.mkdir()
    for number, image in enumerate(images):
        image.save(folder / f"{number:04}.jpg", **options)
    return [Picture(path, "") for path in sorted(folder.iterdir())]


@pytest.fixture(scope="module")
def images():
    return [photo.image() for photo in figure_split("test", SIZE).photos[:12]]


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image,
        lambda image: image.resize((110, 160)),
        lambda image: image.resize((750, 1101)),
        lambda image: image.resize((256, 256)),
        lambda image: ImageOps.expand(image, (40, 0), "white"),
        lambda image: ImageOps.expand(image, (16, 32), "black"),
    ],
)
def test_a_photo_is_recognised_after_it_was_resized_padded_and_saved_again(change, images, tmp_path):
    known = fingerprint_all(saved(tmp_path / "known", images[:8], quality=95))
    assert recognise(saved(tmp_path / "copies", map(change, images), quality=60), known) == [True] * 8 + [False] * 4


def test_other_outfits_in_the_same_pose_under_the_same_names_are_not(tmp_path):
    joints = random_joints(np.random.default_rng(0), SIZE)
    images = [draw_figure(Outfit.random(np.random.default_rng(seed)), joints, SIZE) for seed in range(30)]
    known = fingerprint_all(saved(tmp_path / "known", images[:15]))
    assert not any(recognise(saved(tmp_path / "others", images[15:]), known))


def test_of_many_clips_only_the_first_frames_are_read_and_they_give_away_the_rest(images, tmp_path, monkeypatch):
    jpegs = [photo.path.read_bytes() for photo in saved(tmp_path / "frames", images)]
    groups = []
    for name, part in (("a", jpegs[:4]), ("b", jpegs[4:8]), ("copy-of-a", jpegs[:4]), ("c", jpegs[8:])):
        save_clip(clip_path(tmp_path, name), part, np.ones((4, 18, 3), np.float32), [0, 1, 2, 3], {})
        groups.append(Group(name, Frames(tmp_path, Clip(name, name, "train", 4), SIZE)))
    monkeypatch.setattr("gpa.data.fingerprints._MOST_FRAMES", 1)
    known = fingerprint_all(representatives(GroupedSplit(groups[:2])))
    assert len(known) == 2
    assert recognise([group.photos[3] for group in groups], known) == [True, True, True, False]


def test_an_unreadable_photo_has_no_fingerprint_and_a_blank_one_has(tmp_path):
    blank, broken = saved(tmp_path / "photos", [Image.new("RGB", (1, 1))] * 2)
    broken.path.write_bytes(b"")
    assert recognise([blank, broken], fingerprint_all([blank, broken])) == [True, False]


def test_deepfashions_photos_are_told_between_bars_and_from_each_other(samples):
    def photos(name, split):
        return list(
            {photo.path: photo for x in read_pairs(samples / name, split) for photo in (x.source, x.target)}.values()
        )

    training, test = (photos("deepfashion-mini", split) for split in ("train", "test"))
    published, stems = photos("dsc-published", "test")[::4], {photo.stem for photo in training}
    known = fingerprint_all(training)
    assert not any(recognise(test, known))
    assert recognise(published, known) == [x.stem.replace("fasion", "fashion") in stems for x in published]
