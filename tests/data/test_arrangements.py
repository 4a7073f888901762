"""One dataset gives the same photos, splits and real set, however its files are arranged or were renamed."""

import shutil

import numpy as np
import pytest
from PIL import Image, ImageOps

from gpa.data import read_pairs
from gpa.data.check import check_overlap, check_photos
from gpa.data.figures import figure_split
from gpa.data.layouts import read_split
from gpa.data.layouts.reading import ReadOptions
from gpa.data.sources import DataSource
from gpa.errors import UserError
from tests import datasets
from tests.datasets import Sample, nested

SAMPLE = datasets.figures()
STEMS = [name.removesuffix(".jpg") for name in SAMPLE.images]
SMALL = figure_split("test", (64, 128)).photos[:44]


def split_of(root, name="test", **options):
    return read_split(root, name, ReadOptions(), **options).split


def real_set(root, name="test"):
    return [photo.stem for photo in split_of(root, name).images]


def small_sample(names, pairs):
    photos = dict(zip(names, SMALL, strict=False))
    points = {name: photo.pose[:, :2].round().astype(int) for name, photo in photos.items()}
    return Sample({name: photo.image() for name, photo in photos.items()}, points, pairs)


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: "fashion" + nested(name).replace("/", ""),
        lambda name: nested(name).replace("/", "_"),
        lambda name: "img-" + nested(name).replace("/", "-").replace("_", "-").upper(),
        lambda name: nested(name).split("/", 2)[2],
        lambda name: f"{name}.png",
        lambda name: name.replace(".jpg", "_512x352.png"),
        lambda name: name.replace(".jpg", " (1).jpg"),
    ],
)
def test_renamed_deepfashion_photos_are_found_and_keep_the_tables_names(rename, tmp_path):
    datasets.write_images(tmp_path / "test", SAMPLE, rename=rename)
    datasets.write_tables(tmp_path, Sample({}, SAMPLE.points, SAMPLE.pairs[:4]))
    for pair, (source, _) in zip(read_pairs(tmp_path, "test"), SAMPLE.pairs[:4], strict=True):
        assert (pair.source.path, f"{pair.source.stem}.jpg") == (tmp_path / "test" / rename(source), source)
    assert real_set(tmp_path) == STEMS


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: f"Market-1501-v15.09.15/bounding_box_test/{name}",
        lambda name: f"bounding_box_test/{name[:4]}/{name}",
        lambda name: f"test/{name.replace('.jpg.jpg', '.jpg')}",
        lambda name: f"pytorch/gallery/{name[:4]}/{name}",
    ],
)
def test_market_is_found_in_each_arrangement_and_its_junk_is_in_no_real_set(rename, tmp_path):
    people = ["0003_c1s1_000001_01.jpg", "0003_c2s1_000001_00.jpg.jpg", "0004_c1s1_000001_01.jpg"]
    sample = small_sample([*people, "-1_c1s1_000401_03.jpg", "0000_c1s1_000151_01.jpg"], [people[:2]])
    datasets.write_images(tmp_path, sample, rename=rename)
    datasets.write_tables(tmp_path, sample, "market-")
    assert read_pairs(tmp_path, "test")[0].target.path == tmp_path / rename(people[1])
    assert real_set(tmp_path) == [name.removesuffix(".jpg") for name in people]


def test_a_folder_of_any_name_changes_no_stem_and_a_mask_is_no_renamed_photo(tmp_path):
    datasets.write_images(tmp_path / "photos_256", SAMPLE)
    datasets.write_tables(tmp_path, SAMPLE)
    assert real_set(tmp_path) == STEMS
    (tmp_path / f"photos_256/{STEMS[0]}.jpg").rename(tmp_path / f"photos_256/{STEMS[0]}_segment.png")
    assert len(read_pairs(tmp_path, "test")) == len(SAMPLE.pairs) - 1


def test_markets_junk_makes_no_pairs(tmp_path):
    sample = small_sample([f"{who}_c{n}s1_000001_01.jpg" for who in ("-1", "0000", "0002") for n in (1, 2)], [])
    datasets.write_images(tmp_path / "bounding_box_train", sample)
    datasets.write_tables(tmp_path, sample, "market-", "train")
    (tmp_path / "market-pairs-train.csv").unlink()
    assert [pair.source.stem[:4] for pair in read_pairs(tmp_path, "train")] == ["0002", "0002"]


def test_a_missing_photo_is_not_taken_for_its_namesake(tmp_path):
    sample = small_sample(["a/front.jpg", "a/back.jpg", "b/front.jpg", "b/back.jpg"], [("a/front.jpg", "a/back.jpg")])
    datasets.write_images(tmp_path / "test", sample)
    datasets.write_tables(tmp_path, sample)
    (tmp_path / "test/a/front.jpg").unlink()
    with pytest.raises(UserError, match=r"a/front\.jpg is not in"):
        read_pairs(tmp_path, "test")


@pytest.mark.parametrize("layout", ["patn", "official", "official-nested-tables", "nted"])
def test_the_real_set_has_the_listed_photos_that_no_pair_uses(layout, tmp_path):
    datasets.DEEPFASHION_LAYOUTS[layout](tmp_path, Sample(SAMPLE.images, SAMPLE.points, SAMPLE.pairs[:4]))
    if layout != "nted":  # where an outfit that no test pair names is for training
        assert real_set(tmp_path) == STEMS
    (tmp_path / "test.lst").write_text("\r\n".join(reversed(list(SAMPLE.images)[:9])))
    assert real_set(tmp_path) == STEMS[:9]


def test_a_listed_photo_that_is_absent_is_named(tmp_path):
    datasets.write_patn(tmp_path, SAMPLE)
    (tmp_path / "test.lst").write_text("fashionMENDenimid0000009901_1front.jpg")
    with pytest.raises(UserError, match=r"(?i)id0000009901_1front.* there is no such image"):
        [photo.image() for photo in split_of(tmp_path).images]
    (tmp_path / "test.lst").write_text("\n")
    with pytest.raises(UserError, match="names no photo"):
        real_set(tmp_path)


@pytest.mark.parametrize(
    ("small", "large"), [("img", "img_highres"), ("test", "test_highres"), ("test", "Img/img_highres")]
)
def test_the_largest_copy_is_read_unless_a_smaller_one_is_enough(small, large, tmp_path):
    datasets.write_images(tmp_path / small, SAMPLE, datasets.with_bars, nested)
    datasets.write_images(tmp_path / large, SAMPLE, lambda image: image.resize((352, 512)), nested)
    datasets.write_tables(tmp_path, SAMPLE)
    heights = [split_of(tmp_path, height=height).images[0].size[1] for height in (None, 64, 256, 512, 1024)]
    assert heights == [512, 256, 256, 512, 512]


@pytest.mark.parametrize("margin", [25, -12])
def test_a_photo_of_an_odd_shape_is_named_and_gives_the_benchmarks_canvas(margin, tmp_path):
    odd = SAMPLE.pairs[0][0]
    datasets.write_images(tmp_path / "test", SAMPLE, lambda image: image.resize((704, 1024)))
    datasets.write_tables(tmp_path, SAMPLE)
    image = ImageOps.expand(SAMPLE.images[odd], (margin, 0), "white")
    image.resize((4 * image.width, 1024)).save(tmp_path / "test" / odd)
    split = split_of(tmp_path)
    assert [problem.file.name for problem in check_photos(tmp_path, split, quick=False)] == [odd]
    pixels, pose = split.pairs[0].source.on_canvas((176, 256))
    assert np.abs(pixels - np.asarray(SAMPLE.images[odd], int)).mean() < 2
    np.testing.assert_allclose(pose[:, :2], SAMPLE.points[odd], atol=0.5)
    assert split.pairs[0].source.on_canvas((44, 64))[0].shape == (64, 44, 3)
    Image.new("RGB", (1200, 1024)).save(tmp_path / "test" / odd)
    assert [x.severity for x in check_photos(tmp_path, split_of(tmp_path), quick=False)] == ["error"]


def test_wider_photos_are_the_odd_ones_even_if_they_are_most(tmp_path):
    datasets.write_images(tmp_path / "test", SAMPLE, lambda image: ImageOps.expand(image, (25, 0), "white"))
    datasets.write_images(tmp_path / "test", datasets.figures(outfits=2))
    datasets.write_tables(tmp_path, SAMPLE)
    name = SAMPLE.pairs[-1][0]
    np.testing.assert_allclose(read_pairs(tmp_path, "test")[-1].source.pose[:, :2] - (25, 0), SAMPLE.points[name])


def test_photos_in_both_splits_are_named_whatever_they_are_called(tmp_path):
    names = [f"IMG{n:04}.png" for n in range(4)]
    sample = small_sample(names, [names[:2], names[2:]])
    datasets.write_images(tmp_path / "images", sample)
    for split in ("train", "test"):
        datasets.write_tables(tmp_path, sample, "", split)
    assert len(check_overlap(split_of(tmp_path, "train"), split_of(tmp_path), quick=True)) == 2

    datasets.write_folder(
        root := tmp_path / "folders", SMALL[:4], "train/{outfit}/{stem}.png", "train/{outfit}/{stem}.json"
    )
    shutil.copytree(root / "train/figure0000", root / "test/other-name")
    (problem,) = check_overlap(split_of(root, "train"), split_of(root), quick=False)
    assert problem.file.parent.name == "other-name"


def test_added_outfits_move_none_of_a_pinned_source(tmp_path):
    datasets.write_folder(tmp_path, SMALL[:20])
    source = DataSource(root=str(tmp_path)).pinned()
    tested = source.open("test", (64, 128), True).outfits
    datasets.write_folder(tmp_path, SMALL[20:])
    assert source.open("test", (64, 128), True).outfits == tested != split_of(tmp_path).outfits
    assert len(source.open("train", (64, 128), True).outfits - tested) == 21
    shutil.rmtree(tmp_path / min(tested))
    with pytest.raises(UserError, match=f"no outfit {min(tested)}"):
        source.open("train", (64, 128), True)


def test_test_outfits_are_refused_where_the_files_name_the_split(tmp_path):
    datasets.write_patn(tmp_path, SAMPLE)
    with pytest.raises(UserError, match="names its own test split"):
        read_pairs(tmp_path, "test", test_outfits=["a"])


def test_a_dataset_in_another_joint_order_is_refused(tmp_path):
    datasets.write_folder(tmp_path, SMALL[:6])
    for path in tmp_path.glob("*/*.json"):
        datasets.write_openpose(path, np.roll(SMALL[0].pose, 5, axis=0))
    with pytest.raises(UserError, match="implausible"):
        DataSource(root=str(tmp_path), skip_bad=True).open("train", (64, 128), True)
