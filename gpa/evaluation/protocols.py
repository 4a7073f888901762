"""What "SSIM" and "FID" mean in a result. Each names several computations in this field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from gpa.data.canvas import AS_IT_IS, Framing, Placement


@dataclass(frozen=True)
class View:
    """One image as the metrics see it, uint8 (H, W, 3): on the protocol's canvas, and without any padding."""

    canvas: NDArray[np.uint8]
    picture: NDArray[np.uint8]


@dataclass(frozen=True)
class Protocol:
    name: str
    sigma: float

    def view(self, image: Image.Image, framing: Framing) -> View:
        """`image` has the frame and size of the truth's file. Only DeepFashion is resized, padded or cropped."""
        if framing == AS_IT_IS:
            return View(np.asarray(image), np.asarray(image))
        # A file that has bars keeps its own, as in the published scripts.
        canvas = Placement.fit(image.size, (256, 256), AS_IT_IS if framing.bar else framing).image(image)
        return View(np.asarray(canvas), np.asarray(Placement.fit(image.size, (176, 256), framing).image(image)))

    def data_range(self, output: View) -> float:
        return float(np.ptp(output.canvas)) or 255.0

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "canvas": "DeepFashion at 256 x 256 between white bars; other data in its own frame",
            "ssim": f"Gaussian window, sigma {self.sigma}, population covariance, data range = the output's max - min",
            "fid": "2015 TensorFlow Inception, against the distinct images of the scored pairs",
            "resnet_frechet": "as fid, on the pooled features of timm/resnet50.a1_in1k at 224 x 224",
            "lpips": "AlexNet, version 0.1",
            "l1": "mean absolute error from 0 to 1, without padding",
        }


PROTOCOLS = {"patn": Protocol("patn", sigma=1.5)}
