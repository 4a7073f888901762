"""A small paper: a dataset class, a parsing condition and a diffusion model, against `pivot` over two seeds.

python small_paper.py FOLDER [OPTIONS OF gpa train]
"""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn

import gpa
from gpa.data import Pair, Photo


class ShopPhoto(Photo):
    """A photo with its keypoints in a .npy file beside it. Its file's stem has to be unique."""

    @property
    def pose(self):
        return np.load(self.path.with_suffix(".npy"))  # float32 (18, 3): x, y and confidence


class Shop:
    """A layout of our own: train.csv and test.csv, with the outfit and two photos in each row."""

    def __init__(self, split, folder):
        self.folder = Path(folder)
        self.rows = list(csv.reader((self.folder / f"{split}.csv").read_text().splitlines()))

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        outfit, *names = self.rows[index]
        return Pair(*(ShopPhoto(self.folder / f"{name}.png", outfit) for name in names))


class Diffusion(nn.Module):
    """Learns to take noise off the target in one step, and draws a picture from pure noise in several."""

    def __init__(self, architecture, steps=4, width=32):
        super().__init__()
        self.steps, self.pose_input = steps, architecture.pose_input
        self.layers = nn.Sequential(nn.Conv2d(3 + 1 + 3 + 2 * architecture.pose_channels, width, 1))
        for gap in (1, 2, 4, 8):
            self.layers.extend([nn.SiLU(), nn.Conv2d(width, width, 3, padding=gap, dilation=gap)])
        self.layers.extend([nn.SiLU(), nn.Conv2d(width, 3, 1)])

    def forward(self, source, source_pose, target_pose, source_maps, target_maps, target=None):
        given = source, self.pose_input(source_pose, source_maps), self.pose_input(target_pose, target_maps)

        def denoise(image, level):
            return self.layers(torch.cat([image, torch.ones_like(image[:, :1]) * level, *given], 1))

        image = torch.randn_like(source)
        if self.training:  # only now is there a target
            level = torch.rand_like(source[:, :1, :1, :1])
            return denoise(level * image + (1 - level) * target, level)
        for left in range(self.steps, 0, -1):
            image = image + (denoise(image, left / self.steps) - image) / left
        return image


def write_shop(folder):
    """Stands in for real data: built-in figures, each parsed into background, upper body and lower body."""
    (folder / "parsing").mkdir(parents=True)
    for split, step in {"train": 300, "test": 20}.items():
        pairs, rows = gpa.data.PairDataset("builtin:figures", split, (64, 64)).pairs[::step], []
        for pair in pairs:
            rows.append(f"{pair.source.outfit},{pair.source.stem},{pair.target.stem}\n")
            for photo in (pair.source, pair.target):
                (image := photo.image()).save(folder / f"{photo.stem}.png")
                np.save(folder / f"{photo.stem}.npy", photo.pose)
                figure, below_hips = np.asarray(image).min(2) < 240, np.arange(64)[:, None] > photo.pose[8, 1]
                Image.fromarray(np.uint8(figure * (1 + below_hips))).save(folder / f"parsing/{photo.stem}.png")
        (folder / f"{split}.csv").write_text("".join(rows))


def main(folder, *options):
    folder = Path(folder).absolute()
    if not (data := folder / "shop").exists():
        write_shop(data)
    shared = ["-m", "seed=0,1", "experiment=pivot", "scale=small", "perceptual=pyramid", "trainer.max_steps=300"]
    shared += ["+data.dataset._target_=small_paper.Shop", f"+data.dataset.folder={data}", *options]
    ours = ["generator=custom", "generator.network._target_=small_paper.Diffusion", "model.conditions=[parsing]"]
    ours += [f"+data.maps.parsing.folder={data / 'parsing'}", "+data.maps.parsing.labels=3"]
    sweeps = {
        "Ours": gpa.train(*shared, *ours, f"run_dir={folder / 'ours'}"),
        "Pivot": gpa.train(*shared, f"run_dir={folder / 'pivot'}"),
    }

    classes = "small_paper.Shop", "small_paper.Diffusion"
    for config in (path for sweep in sweeps.values() for path in sorted(sweep.glob("[!.]*/config.yaml"))):
        scores = gpa.evaluate(f"checkpoint={config.parent}", "metrics=[ssim,l1]", f"allow=[{','.join(classes)}]")
        print(f"{config.parent}: SSIM {scores['ssim']:.3f}")

    report = ["report", *(f"{name}={sweep}" for name, sweep in sweeps.items()), "-o", folder / "report"]
    report += [f"--allow={name}" for name in classes]
    subprocess.run([sys.executable, "-m", "gpa", *report], cwd=Path(__file__).parent, check=True)
    print((folder / "report/table-1.tex").read_text())


if __name__ == "__main__":
    main(*sys.argv[1:])
