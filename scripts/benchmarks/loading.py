"""How fast datasets open and supply pairs. The datasets are made of the built-in figures, in a temporary folder."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from measuring import CPU, argument_parser, describe_machine, isolated, peak_memory, print_table, restart_peak_memory
from PIL import Image

from gpa.data.batches import PairStream
from gpa.data.figures import figure_split
from gpa.data.layouts import SPLITS, read_split
from gpa.data.layouts.reading import ReadOptions
from gpa.data.maps import Map
from gpa.data.video import store

DEEPFASHION = {"train": (48_674, 101_966), "test": (4_038, 8_570)}  # images and pairs
CLIPS, FRAMES = 40_000, 120
MAPS = {"parsing": 20, "mask": None}  # and their labels


def main() -> None:
    options = argument_parser(__doc__, seconds=300).parse_args()
    print(describe_machine(CPU))
    with tempfile.TemporaryDirectory() as scratch:
        roots = {
            "DeepFashion's size": write_tables(Path(scratch, "1"), 1),
            "Ten times that": write_tables(Path(scratch, "10"), 10),
            f"{CLIPS:,} clips of {FRAMES} frames": write_clip_index(Path(scratch, "clips")),
        }
        results = {name: isolated(options, open_dataset, root) for name, root in roots.items()}
        rows = ([name, *([x] if isinstance(x, str) else x)] for name, x in results.items())
        print_table(["Dataset", "Images", "Training examples", "s to open", "MB"], rows)
        rates = isolated(options, supply_pairs, roots["DeepFashion's size"])
        header = ["At 256 px, in one process", "Pairs a second", "CPU time", "MB gained"]
        print_table(header, [[rates]] if isinstance(rates, str) else rates)


def write_tables(root: Path, times: int) -> Path:
    """PATN's layout. Each image, parsing and mask is a hard link to one of 50 files."""
    photos = figure_split("test", (176, 256)).photos[:50]
    lists = [":".join(str(photo.pose[:, axis].round().astype(int).tolist()) for axis in (1, 0)) for photo in photos]
    for name in MAPS:
        (root / name).mkdir(parents=True)
    for n, photo in enumerate(photos):
        noise = np.random.default_rng(n).integers(-6, 7, (256, 176, 3))  # as hard to decode as a real photo
        pixels = (noise + np.asarray(photo.image())).clip(0, 255).astype(np.uint8)
        Image.fromarray(pixels).save(root / f"{n}.jpg", quality=90)
        Image.fromarray(np.asarray(photo.image().quantize(20))).save(root / f"{n}-parsing.png")
        Image.fromarray(np.asarray(photo.image()).min(2) < 250).convert("L").save(root / f"{n}-mask.png")
    for first, (split, counts) in enumerate(DEEPFASHION.items()):
        (images, pairs), folder = (count * times for count in counts), root / split
        folder.mkdir()
        names = [f"fashionWOMENTees_Tanksid{first}{n // 4:07}01_{n % 4}front.jpg" for n in range(images)]
        for n, name in enumerate(names):
            os.link(root / f"{n % 50}.jpg", folder / name)
            for kind in MAPS if times == 1 else ():
                os.link(root / f"{n % 50}-{kind}.png", root / kind / f"{name[:-4]}.png")
        rows = (f"{name}:{lists[n % 50]}\n" for n, name in enumerate(names))
        (root / f"fasion-resize-annotation-{split}.csv").write_text("name:keypoints_y:keypoints_x\n" + "".join(rows))
        rows = (f"{names[n % images]},{names[(n % images ^ (1 + n // images)) % images]}\n" for n in range(pairs))
        (root / f"fasion-resize-pairs-{split}.csv").write_text("from,to\n" + "".join(rows))
    return root


def write_clip_index(root: Path) -> Path:
    """The clips' files are empty: opening a dataset does not read them."""
    clips = [store.Clip(f"clip{n}", f"clip{n}", "train" if n % 10 else "test", FRAMES) for n in range(CLIPS)]
    (root / store.CLIPS_NAME).mkdir(parents=True)
    store.write_index(root, store.Index((256, 512), True, clips))
    for clip in clips:
        store.clip_path(root, clip.name).touch()
    return root


def open_dataset(root: Path) -> list[str]:
    before, start = restart_peak_memory(CPU), time.perf_counter()
    train, test = (read_split(root, name, ReadOptions()).split for name in SPLITS)
    images, seconds = len(train.photos) + len(test.photos), time.perf_counter() - start
    return [f"{images:,}", f"{train.examples:,}", f"{seconds:.2f}", f"{(peak_memory(CPU) - before) / 1e6:.0f}"]


def supply_pairs(root: Path) -> list[list[str]]:
    """Two streams take turns, so that both meet the same machine. The first turn is left out of the memory."""
    torch.set_num_threads(1)
    split, maps = read_split(root, "train", ReadOptions()).split, {x: Map(str(root / x), n) for x, n in MAPS.items()}
    seconds = np.zeros(2)
    for step in range(500):
        for n, own in enumerate(({}, maps)):
            start = time.process_time()
            PairStream(split, (256, 256), 4, 0, 0.15, mirror=False, maps=own).batch(2 * step + n)
            seconds[n] += time.process_time() - start
        if step == 0:
            before = restart_peak_memory(CPU)
    gained = f"{(peak_memory(CPU) - before) / 1e6:.0f}"
    names = "Photos alone", "With a parsing and a mask"
    return [[name, f"{2000 / x:.0f}", f"{x / seconds[0]:.2f}", gained] for name, x in zip(names, seconds, strict=True)]


if __name__ == "__main__":
    main()
