"""The pretrained networks that gpa can use: where each comes from, and its copy in this machine's cache."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch

from gpa.errors import UserError, first_line

_HUB_FILE = "model.safetensors"
_TORCHVISION = "https://download.pytorch.org/models"


class MissingWeights(UserError):
    """The weights could not be downloaded, and no file was given."""


def is_offline() -> bool:
    """Whether GPA_OFFLINE forbids every download."""
    return os.environ.get("GPA_OFFLINE", "0").lower() not in ("", "0", "false", "no")


@dataclass(frozen=True)
class Download:
    """One file of weights. `source` is its address, or a repository on the Hugging Face Hub."""

    name: str
    title: str
    source: str
    purpose: str

    @property
    def url(self) -> str:
        return f"https://huggingface.co/{self.source}/resolve/main/{_HUB_FILE}" if self._on_hub else self.source

    def cached(self) -> Path | None:
        """The file in torch's cache or the hub's, if it is there."""
        if self._on_hub:
            from huggingface_hub import try_to_load_from_cache

            return Path(found) if isinstance(found := try_to_load_from_cache(self.source, _HUB_FILE), str) else None
        return self._in_torchs_cache if self._in_torchs_cache.is_file() else None

    def fetch(self, option: str | None = None) -> Path:
        """The cached file, downloaded if need be. `option` is the one through which a local file can take its place."""
        if path := self.cached():  # first, so that a cluster node without a network starts at once
            return path
        remedy = f"Run `gpa weights download {self.name}` on a machine with a network and the same home folder"
        remedy += f", or fetch {self.url} and pass {option}=FILE." if option else f". It fetches {self.url}"
        if is_offline():
            raise MissingWeights(f"The {self.title} weights are not here, and GPA_OFFLINE forbids downloads. {remedy}")
        try:
            return self._download()
        except Exception as error:  # downloads fail with too many kinds of exception to list
            raise MissingWeights(
                f"The {self.title} weights could not be downloaded ({first_line(error)}). {remedy}"
            ) from error

    @property
    def _on_hub(self) -> bool:
        return "://" not in self.source

    @property
    def _in_torchs_cache(self) -> Path:
        return Path(torch.hub.get_dir(), "checkpoints", self.source.rpartition("/")[2])

    def _download(self) -> Path:
        if self._on_hub:
            from huggingface_hub import hf_hub_download

            return Path(hf_hub_download(self.source, _HUB_FILE))
        self._in_torchs_cache.parent.mkdir(parents=True, exist_ok=True)
        torch.hub.download_url_to_file(self.source, str(self._in_torchs_cache))
        return self._in_torchs_cache


_FID = "https://github.com/toshas/torch-fidelity/releases/download/v0.2.0/weights-inception-2015-12-05-6726825d.pth"
_LANDMARKER = "https://storage.googleapis.com/mediapipe-models/pose_landmarker/pose_landmarker_full/float16/1"
DOWNLOADS = {
    x.name: x
    for x in (
        Download("vgg", "VGG-16", f"{_TORCHVISION}/vgg16-397923af.pth", "perceptual=vgg"),
        Download("resnet18", "ResNet-18", "timm/resnet18.a1_in1k", "perceptual=resnet18"),
        Download("alexnet", "AlexNet", f"{_TORCHVISION}/alexnet-owt-7be5be79.pth", "lpips"),
        Download("inception", "Inception", _FID, "fid, kid, is, mask_is"),
        Download(
            "legacy_inception",
            "torchvision Inception",
            f"{_TORCHVISION}/inception_v3_google-0cc3c7bd.pth",
            "fid under gfla, pidm and cfld",
        ),
        Download("resnet50", "ResNet-50", "timm/resnet50.a1_in1k", "resnet_distance, resnet_frechet"),
        Download("dinov2", "DINOv2", "facebook/dinov2-small", "dino_distance, dino_kid"),
        Download(
            "landmarker", "MediaPipe pose landmarker", f"{_LANDMARKER}/pose_landmarker_full.task", "pck, keypoints"
        ),
        Download(
            "rcnn",
            "Keypoint R-CNN",
            f"{_TORCHVISION}/keypointrcnn_resnet50_fpn_coco-fc266e95.pth",
            "keypoints without MediaPipe",
        ),
    )
}
FOR_EVALUATION = ("alexnet", "inception", "legacy_inception", "resnet50", "dinov2", "landmarker")
