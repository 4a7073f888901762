"""What "SSIM" and "FID" mean in a result. Each names several computations in this field."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from gpa.data.canvas import AS_IT_IS, Framing, Placement, Size
from gpa.evaluation.ssim import Window

ProtocolName = Literal["patn", "standard", "gfla", "pidm"]
_PICTURE: Size = (176, 256)
_CANVASES = {
    "bars": "DeepFashion at 256 x 256 between white bars; other data in its own frame",
    "picture": "DeepFashion at 256 x 176 without bars; other data in its own frame",
    "file": "the truth's file as it is",
}


@dataclass(frozen=True, eq=False)
class View:
    """One image as the metrics see it, uint8 (H, W, 3): on the protocol's canvas, and without any padding."""

    canvas: NDArray[np.uint8]
    picture: NDArray[np.uint8]
    network_size: Size | None = None

    def for_network(self) -> Tensor:
        """What FID and LPIPS get: float32 (3, H, W) from 0 to 255."""
        pixels = torch.tensor(self.canvas).permute(2, 0, 1).float()
        return F.interpolate(pixels[None], self.network_size[::-1], mode="bilinear")[0] if self.network_size else pixels


@dataclass(frozen=True)
class Protocol:
    name: ProtocolName
    canvas: Literal["bars", "picture", "file"]
    window: Window
    range_of_output: bool  # SSIM's data range is the output's max − min, not 255
    legacy_fid: bool = False
    network_size: Size | None = None  # to which DeepFashion is resized for FID and LPIPS

    def view(self, image: Image.Image, framing: Framing) -> View:
        """`image` has the frame and size of the truth's file. Only DeepFashion is resized, padded or cropped."""
        if framing == AS_IT_IS:
            return View(np.asarray(image), np.asarray(image))
        picture = picture_placement(image.size, framing).image(image)
        if self.canvas == "bars":  # a file that has bars keeps its own, as in the published scripts
            image = Placement.fit(image.size, (256, 256), AS_IT_IS if framing.bar else framing).image(image)
        return View(np.asarray(picture if self.canvas == "picture" else image), np.asarray(picture), self.network_size)

    def data_range(self, output: View) -> float:
        return (float(np.ptp(output.canvas)) if self.range_of_output else 0) or 255.0

    def describe(self) -> dict[str, Any]:
        data_range = "the output's max - min" if self.range_of_output else "255"
        resized = ", DeepFashion resized to {1} x {0}".format(*self.network_size) if self.network_size else ""
        legacy = "legacy: torchvision's Inception with GFLA's input scaling, against the training images"
        return {
            "name": self.name,
            "canvas": _CANVASES[self.canvas],
            "ssim": f"{self.window}, data range {data_range}",
            "fid": (legacy if self.legacy_fid else "2015 TensorFlow Inception, against the test images") + resized,
            "lpips": f"AlexNet, version 0.1{resized}",
            "l1": "mean absolute error from 0 to 1, without padding",
            "garment_delta_e": "CIE76 between the mean Lab colours inside the target's shoulders and hips",
            "resnet_distance": "timm/resnet50.a1_in1k, 5 unit-normalised stages, no padding, at most 256 px high",
            "resnet_frechet": "the same network's pooled last stage, against the test images",
        }


def picture_placement(size: Size, framing: Framing) -> Placement:
    """From a file to its view's `picture`."""
    return Placement.fit(size, size if framing == AS_IT_IS else _PICTURE, framing)


PROTOCOLS: dict[ProtocolName, Protocol] = {
    "patn": Protocol("patn", "bars", Window.gaussian(1.5), range_of_output=True),
    "standard": Protocol("standard", "picture", Window.gaussian(1.5), range_of_output=False),
    "gfla": Protocol("gfla", "file", Window(51), range_of_output=False, legacy_fid=True),
    "pidm": Protocol("pidm", "file", Window.gaussian(1.2), True, legacy_fid=True, network_size=_PICTURE),
}
