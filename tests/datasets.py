"""Writes one set of photos and pairs in each layout, as the projects that use them do."""

import json
import re
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageOps

from gpa.data.figures import figure_split

_FLAT = re.compile(r"fashion((?:WO)?MEN)(.+)id(\d{8})(\d\d)_(\d)(\w+)\.jpg")


@dataclass
class Sample:
    """Images of 176 × 256 and points (18, 2) by flat DeepFashion name. −1 is missing."""

    images: dict
    points: dict
    pairs: list


def figures(outfits=5, first=0):
    photos = figure_split("test", (176, 256)).photos[2 * first : 2 * (first + outfits)]
    names = [f"fashionWOMENTees_Tanksid{first + n // 2:08}01_{n % 2 + 1}front.jpg" for n in range(len(photos))]
    points = [photo.pose[:, :2].round().astype(int) for photo in photos]
    points[0][4] = -1
    pairs = [(names[n], names[n + 1])[:: 1 if n % 4 else -1] for n in range(0, len(names), 2)]
    images = [photo.image() for photo in photos]
    return Sample(dict(zip(names, images, strict=True)), dict(zip(names, points, strict=True)), pairs)


def real_sample(root):
    """The test split of a folder in PATN's layout, read without gpa."""
    rows = [line.split(":") for line in (root / "fasion-resize-annotation-test.csv").read_text().splitlines()[1:]]
    points = {name: np.array([json.loads(x), json.loads(y)]).T for name, y, x in rows}
    pairs = [tuple(line.split(",")) for line in (root / "fasion-resize-pairs-test.csv").read_text().splitlines()[1:]]
    return Sample({name: Image.open(root / "test" / name) for name in points}, points, pairs)


def nested(name):
    return "{}/{}/id_{}/{}_{}_{}.jpg".format(*_FLAT.fullmatch(name).groups())


def with_bars(image):
    return ImageOps.expand(image, (40, 0), "white")


def shifted(points):
    return np.where((points == -1).all(1, keepdims=True), -1, points + np.array([40, 0]))


def write_images(folder, sample, change=lambda image: image, rename=str):
    for name, image in sample.images.items():
        (path := folder / rename(name)).parent.mkdir(parents=True, exist_ok=True)
        change(image).save(path, quality=95)


def write_tables(root, sample, prefix="fasion-resize-", split="test", move=np.asarray, rename=str):
    rows = [f"{rename(name)}: {move(x)[:, 1].tolist()}: {move(x)[:, 0].tolist()}" for name, x in sample.points.items()]
    (root / f"{prefix}annotation-{split}.csv").write_text("\n".join(["name:keypoints_y:keypoints_x", *rows, ""]))
    rows = [f"{rename(source)},{rename(target)}" for source, target in sample.pairs]
    (root / f"{prefix}pairs-{split}.csv").write_text("\n".join(["from,to", *rows, ""]))


def write_patn(root, sample, split="test"):
    write_images(root / split, sample)
    write_tables(root, sample, split=split)
    return root


def _dsc(root, sample):
    def rename(name):
        return name.replace("fashion", "fasion")

    write_images(root / "test", sample, with_bars, rename)
    write_tables(root, sample, "fasion-", move=shifted, rename=rename)


def _gfla(size):
    def write(root, sample):
        write_images(root / "test", sample, lambda image: image.resize(size))
        write_tables(root, sample, "fasion-")

    return write


def _cfld(root, sample):
    write_images(root / "test_highres", sample, lambda image: image.resize((750, 1101)))
    write_tables(root, sample, "fashion-resize-")


def write_nted(root, sample, split="test"):
    write_images(root / "img", sample, lambda image: image.resize((352, 512)), nested)
    for name, points in sample.points.items():
        (path := (root / "pose" / nested(name)).with_suffix(".txt")).parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, shifted(points))
    (root / f"{split}_pairs.txt").write_text("".join(f"img/{nested(b)},img/{nested(a)}\n" for a, b in sample.pairs))


def _official(root, sample):
    write_images(root / "img", sample, with_bars, nested)
    write_tables(root, sample)


def _official_with_nested_tables(root, sample):
    write_images(root / "img", sample, with_bars, nested)
    write_tables(root, sample, "fasion-", move=shifted, rename=lambda name: nested(name).replace("/", "\\"))


DEEPFASHION_LAYOUTS = {
    "patn": write_patn,
    "dsc": _dsc,
    "gfla": _gfla((176, 256)),
    "gfla-stretched": _gfla((256, 256)),
    "cfld": _cfld,
    "nted": write_nted,
    "official": _official,
    "official-nested-tables": _official_with_nested_tables,
}


def write_openpose(path, *poses, **fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    people = [{"pose_keypoints_2d": np.ravel(pose).tolist()} for pose in poses]
    path.write_text(json.dumps({"version": 1.3, "people": people, **fields}))
    return path


def write_folder(root, photos, image="{outfit}/{stem}.png", pose="{outfit}/{stem}_keypoints.json"):
    for photo in photos:
        (path := root / image.format(outfit=photo.outfit, stem=photo.stem)).parent.mkdir(parents=True, exist_ok=True)
        photo.image().save(path)
        write_openpose(root / pose.format(outfit=photo.outfit, stem=photo.stem), photo.pose)
    return root
