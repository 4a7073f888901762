"""Datasets without a table of training pairs."""

import numpy as np
import pytest

from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.data.layouts.benchmarks import has_torso, make_pairs
from gpa.data.names import key_of
from gpa.data.tables import read_annotation_table
from gpa.errors import UserError
from tests import datasets
from tests.runs import gpa

PHOTO = figure_split("test", (64, 128)).photos[0]


def write_table(root, table, folder, names, without_hip=()):
    (root / folder).mkdir(exist_ok=True)
    rows = ["name:keypoints_y:keypoints_x"]
    for name in names:
        PHOTO.image().save(root / folder / name)
        points = np.where(
            (np.arange(18) == 8)[:, None] & (name in without_hip), -1, PHOTO.pose[:, :2].round().astype(int)
        )
        rows.append(f"{name}: {points[:, 1].tolist()}: {points[:, 0].tolist()}")
    (root / table).write_text("\n".join(rows))


def test_market_pairs_all_of_a_persons_photos_that_have_a_torso(tmp_path):
    names = [
        f"{person:04}_c{camera}s1_000151_01.jpg"
        for person, cameras in ((2, 4), (7, 2), (9, 1))
        for camera in range(cameras)
    ]
    write_table(tmp_path, "market-annotation-train.csv", "bounding_box_train", names, without_hip=names[3:4])
    found = [(names.index(x.source.path.name), names.index(x.target.path.name)) for x in read_pairs(tmp_path, "train")]
    assert found == [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1), (4, 5), (5, 4)]


def test_names_that_do_not_show_the_outfit_need_the_table(tmp_path):
    write_table(tmp_path, "my-annotation-train.csv", "train", ["IMG_1.jpg", "IMG_2.jpg"])
    with pytest.raises(UserError, match=r"my-pairs-train\.csv: there is no such table.*do not show"):
        read_pairs(tmp_path, "train")


@pytest.mark.parametrize("layout", ["patn", "nted"])
def test_deepfashion_makes_the_pairs_that_its_table_would_list(layout, tmp_path):
    for split, photos in (("train", datasets.figures(outfits=3, first=10)), ("test", datasets.figures(outfits=2))):
        getattr(datasets, f"write_{layout}")(tmp_path, photos, split)
    listed = {(x.source.path, x.target.path) for x in read_pairs(tmp_path, "train")}
    next(path for path in tmp_path.glob("*pairs*") if "train" in path.name).unlink()
    made = {(x.source.path, x.target.path) for x in read_pairs(tmp_path, "train")}
    assert made == listed | {(b, a) for a, b in listed}


def test_whatever_market_lacks_gets_markets_instructions(tmp_path):
    words = "train", "experiment=market", "scale=small", f"run_dir={tmp_path / 'run'}"
    (tmp_path / "bounding_box_train").mkdir()
    for message in (gpa(*words), gpa(*words, "data.root=absent"), gpa(*words, f"data.root={tmp_path}")):
        assert "market-annotation-train.csv" in message and "DeepFashion" not in message


def test_the_real_table_makes_the_benchmarks_pairs(samples):
    table = read_annotation_table(samples / "market-1501/market-annotation-train.csv", [])
    photos = {
        key_of(name): (name, 0) for name, points in zip(table.names, table.points, strict=True) if has_torso(points)
    }
    assert len(make_pairs(photos, samples)) == 263_632


def test_a_dataset_without_any_joint_is_refused(tmp_path, capsys):
    for name in ("a/1", "a/2", "b/1", "b/2"):
        datasets.write_openpose(tmp_path / f"{name}_keypoints.json")
        PHOTO.image().save(tmp_path / f"{name}.jpg")
    assert gpa("data", "check", tmp_path) == 1 and "none of its photos has a single joint" in capsys.readouterr().out
    assert "single joint" in gpa("train", f"data.root={tmp_path}", "data.skip_bad=true", f"run_dir={tmp_path / 'run'}")
