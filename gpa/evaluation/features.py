"""The networks behind the metrics. Each image passes through one once, however many rows and metrics use it."""

import hashlib
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal
from weakref import WeakKeyDictionary, finalize

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa import pretrained
from gpa.attention.tensors import without_tf32
from gpa.errors import UserError
from gpa.evaluation.protocols import View
from gpa.processes.team import Team
from gpa.storage import writing

_RESNET_HEIGHT, _LPIPS_SIDE = 256, 31
_DINO_HEIGHT, _DINO_PATCH = 224, 14


class Features:
    """A network's features of views. `prepare` makes a view's (3, H, W); `network` gives stages, each (B, C, ...)."""

    against_training = False  # whether its metrics on sets compare with the training photos, not the test photos
    channel_weights: Sequence[Tensor] = ()  # LPIPS's, (C, 1, 1) for each stage

    def __init__(self, name: str, network: nn.Module, prepare: Callable[[View], Tensor], device: torch.device) -> None:
        self.name, self.prepare, self.device, digest = name, prepare, device, hashlib.sha256(name.encode())
        for tensor in network.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
        self.digest = digest.digest()  # of the weights as they were stored
        self.network = pretrained.without_batch_norm(network).to(device)
        self.network.to(memory_format=torch.channels_last)
        self._known: WeakKeyDictionary[View, list[Tensor]] = WeakKeyDictionary()

    @torch.no_grad()
    def stages(self, views: Sequence[View]) -> list[list[Tensor]]:
        """For each view, the features (C, ...) of each stage."""
        by_size = defaultdict(list)
        for view in dict.fromkeys(views):
            if view not in self._known:
                by_size[view.canvas.shape].append(view)
        for group in by_size.values():
            batch = torch.stack([self.prepare(view) for view in group]).to(self.device)
            with without_tf32():  # it moves FID's third digit
                stages = self.network(batch.contiguous(memory_format=torch.channels_last))
            stages = [stages] if torch.is_tensor(stages) else stages
            for place, view in enumerate(group):
                self._known[view] = [stage[place].clone() for stage in stages]
        return [self._known[view] for view in views]

    def pooled(self, views: Sequence[View]) -> Tensor:
        """The features (views, C) of the last stage, averaged over the image."""
        return torch.stack([stages[-1].reshape(len(stages[-1]), -1).mean(1) for stages in self.stages(views)])


class FeatureFile:
    """A float32 row for each image, kept in a temporary file so that memory does not grow with the set."""

    def __init__(self) -> None:
        self._folder, self._shape = Path(tempfile.gettempdir()), (0, 0)
        with writing(self._folder):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        finalize(self, self._file.close)

    def add(self, features: np.ndarray) -> None:
        """Append rows (n, C)."""
        self._shape = self._shape[0] + len(features), features.shape[1]
        with writing(self._folder):
            self._file.write(features.astype(np.float32).tobytes())
            self._file.flush()

    def rows(self) -> np.ndarray:
        return np.memmap(self._file, np.float32, "r", shape=self._shape) if self._shape[0] else np.empty((0, 0))

    def gathered(self, team: Team, order: Sequence[int] | slice = slice(None)) -> np.ndarray:
        """The rows of every process, in the order of their ranks and then in `order`, mapped from a file."""
        whole = FeatureFile()
        whole.add(np.concatenate([part for part in team.gather(self.rows()) if len(part)])[order])
        return whole.rows()


def standard_inception(file: Path | None, device: torch.device, option: str) -> Features:
    """The 2015 TensorFlow Inception, for the standard FID, KID and IS."""
    network = pretrained.fid_inception(file, option)
    return Features("inception", network, lambda view: view.for_network().round().to(torch.uint8), device)


def legacy_inception(file: Path | None, device: torch.device, option: str) -> Features:
    """torchvision's Inception. As in GFLA's script, pixels from 0 to 1 go to a step meant for normalised ones."""

    def prepare(view: View) -> Tensor:
        return F.interpolate(view.for_network()[None] / 255, (299, 299), mode="bilinear")[0]

    features = Features("legacy-inception", pretrained.torchvision_inception(file, option), prepare, device)
    features.against_training = True
    return features


def dinov2(file: Path | None, device: torch.device, option: str) -> Features:
    """DINOv2-small's class token, for the picture at 224 px high and the nearest whole number of patches wide."""

    def prepare(view: View) -> Tensor:
        image, (height, width) = torch.tensor(view.picture).permute(2, 0, 1).float() / 127.5 - 1, view.picture.shape[:2]
        size = _DINO_HEIGHT, _DINO_PATCH * max(1, round(width / height * _DINO_HEIGHT / _DINO_PATCH))
        return F.interpolate(image[None], size, mode="bicubic", antialias=height > _DINO_HEIGHT)[0]

    return Features("dinov2", pretrained.dinov2_small(file, option), prepare, device)


def resnet50(file: Path | None, device: torch.device, option: str) -> Features:
    """ResNet-50's five stages, for the picture at no more than 256 px high."""

    def prepare(view: View) -> Tensor:
        image = torch.tensor(view.picture).permute(2, 0, 1) / 127.5 - 1
        if image.shape[1] <= _RESNET_HEIGHT:
            return image
        width = max(1, round(image.shape[2] * _RESNET_HEIGHT / image.shape[1]))
        return F.interpolate(image[None], (_RESNET_HEIGHT, width), mode="bilinear", antialias=True)[0]

    return Features("resnet50", pretrained.resnet_stages(50, file, option), prepare, device)


def lpips(backbone: Literal["alex", "vgg"], file: Path | None, device: torch.device, option: str) -> Features:
    """The five stages that LPIPS 0.1 compares, with the `lpips` package's weight for each channel."""

    def prepare(view: View) -> Tensor:
        if min(view.canvas.shape[:2]) < _LPIPS_SIDE:
            raise UserError(f"LPIPS needs images of at least {_LPIPS_SIDE} px. Leave it out, as in metrics=[ssim,l1].")
        return view.for_network() / 127.5 - 1

    network = pretrained.lpips_network(backbone, file, option)
    features = Features(f"lpips-{backbone}", nn.Sequential(network.scaling_layer, network.net), prepare, device)
    features.channel_weights = [layer.model[-1].weight[0].to(device) for layer in network.lins]
    return features
