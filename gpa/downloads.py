"""The pretrained networks that gpa can use: where each comes from, and its copy in this machine's cache."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch

from gpa.errors import UserError, first_line
from gpa.output_folder import sha256

os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # the hub's client reads it when it is imported

HUB_FILE = "model.safetensors"
_TORCHVISION = "https://download.pytorch.org/models"
_KEYPOINT_RCNN = f"{_TORCHVISION}/keypointrcnn_resnet50_fpn_coco-fc266e95.pth"
_FID = "https://github.com/toshas/torch-fidelity/releases/download/v0.2.0/weights-inception-2015-12-05-6726825d.pth"
_MEDIAPIPE = "https://storage.googleapis.com/mediapipe-models"


class MissingWeights(UserError):
    """The weights could not be downloaded, and no file was given."""


def is_offline() -> bool:
    """Whether GPA_OFFLINE forbids every download."""
    return os.environ.get("GPA_OFFLINE", "0").lower() not in ("", "0", "false", "no")


@dataclass(frozen=True)
class Download:
    """One file of weights. `source` is its address, or REPOSITORY@COMMIT on the Hugging Face Hub.

    `sha256` is the file's checksum, or as much of it as its makers publish.
    """

    name: str
    title: str
    purpose: str
    source: str
    sha256: str

    @property
    def url(self) -> str:
        repository, _, commit = self.source.partition("@")
        return f"https://huggingface.co/{repository}/resolve/{commit}/{HUB_FILE}" if commit else self.source

    def cached(self) -> Path | None:
        """The file in the hub's cache or torch's, if it is there."""
        with suppress(FileNotFoundError):
            return self._path(download=False)
        return None

    def fetch(self, option: str | None = None) -> Path:
        """The checked file, downloaded if need be. Through `option`, a local file can take its place."""
        remedy = f"Run `gpa weights download {self.name}` on a machine with a network and the same home folder"
        remedy += f", or fetch {self.url} and pass {option}=FILE." if option else f". It fetches {self.url}"
        if not (path := self.cached()) and is_offline():
            raise MissingWeights(f"The {self.title} weights are not here, and GPA_OFFLINE forbids downloads. {remedy}")
        try:
            path = path or self._path(download=True)
        except Exception as error:  # downloads fail with too many kinds of exception to list
            raise MissingWeights(
                f"The {self.title} weights could not be downloaded ({first_line(error)}). {remedy}"
            ) from error
        if not sha256(path).startswith(self.sha256):
            raise MissingWeights(f"{path.resolve()}: this copy of the {self.title} weights is damaged. Delete it.")
        return path

    def _path(self, download: bool) -> Path:
        from huggingface_hub import hf_hub_download

        repository, _, commit = self.source.partition("@")
        if commit:
            return Path(hf_hub_download(repository, HUB_FILE, revision=commit, local_files_only=not download))
        path = Path(torch.hub.get_dir(), "checkpoints", self.source.rpartition("/")[2])
        if download:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(self.source, str(path), self.sha256)
        return path.resolve(strict=True)


_DOWNLOADS = (
    Download(
        "vgg",
        "VGG-16",
        "perceptual=vgg, lpips_vgg, mask_lpips_vgg",
        "timm/vgg16.tv_in1k@b8d8aa2dd860af9233c8c67385a8097fd6c35d3f",
        "57b026918159a6bf9faf8405c3a551903768e7138989d9c6224a14227203fad8",
    ),
    Download(
        "resnet18",
        "ResNet-18",
        "perceptual=resnet18",
        "timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf",
        "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    ),
    Download("alexnet", "AlexNet", "lpips, mask_lpips", f"{_TORCHVISION}/alexnet-owt-7be5be79.pth", "7be5be79"),
    Download("inception", "Inception", "fid, kid, is, mask_is", _FID, "6726825d"),
    Download(
        "legacy_inception",
        "torchvision Inception",
        "legacy_fid, legacy_kid",
        "timm/inception_v3.tv_in1k@393d84cc85c467d8fbc0dc81a65c04e87a32572c",
        "9c452c63a67fd03a38a78c401ba12d4be0e926df63c93403de3a29f6df20fefb",
    ),
    Download(
        "resnet50",
        "ResNet-50",
        "resnet_distance, resnet_frechet",
        "timm/resnet50.a1_in1k@767268603ca0cb0bfe326fa87277f19c419566ef",
        "773525d5821de224f8f30c33377b7a795d7863e08522698200d3217d3f2a41bb",
    ),
    Download(
        "dinov2",
        "DINOv2",
        "dino_distance, dino_kid, figure_kid",
        "facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056",
        "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    ),
    Download(
        "landmarker",
        "MediaPipe pose landmarker",
        "pck, keypoints",
        f"{_MEDIAPIPE}/pose_landmarker/pose_landmarker_full/float16/1/pose_landmarker_full.task",
        "5134a3aad27a58b93da0088d431f366da362b44e3ccfbe3462b3827a839011b1",
    ),
    Download("rcnn", "Keypoint R-CNN", "keypoints without MediaPipe", _KEYPOINT_RCNN, "fc266e95"),
)
DOWNLOADS = {download.name: download for download in _DOWNLOADS}
FOR_EVALUATION = ("vgg", "alexnet", "inception", "legacy_inception", "resnet50", "dinov2", "landmarker")
