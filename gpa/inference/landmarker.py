"""MediaPipe's pose landmarker, which finds keypoints and a mask for each person.

It runs in a process of its own, because the library reports its use to Google and has no switch for that. There it gets
a proxy that cannot be used, which would break downloads here. Its crashes and its chatter stay there too.
"""

import os
import pickle
import subprocess
import sys
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gpa.data.poses.orders import convert
from gpa.data.poses.pose import Pose
from gpa.downloads import DOWNLOADS, MissingWeights
from gpa.errors import UserError, require

MIN_SCORE = 0.3  # of a person
_LONGEST_SIDE = 768  # its networks see 256 px of the person
_NO_NETWORK = {name: "off://none" for x in ("https_proxy", "all_proxy") for name in (x, x.upper())} | {
    "no_proxy": "",
    "NO_PROXY": "",
}


class Landmarker:
    """Loads the `.task` bundle in `weights`, or else Google's. `option` names that file in messages."""

    def __init__(self, weights: Path | None, option: str, min_score: float = MIN_SCORE) -> None:
        require("detect", "The pose landmarker", "mediapipe")
        self._subject = f"{option}={weights}" if weights else "The pose landmarker"
        self._error = UserError if weights else MissingWeights
        script, bundle = (
            Path(__file__).with_name("landmarker_process.py"),
            weights or DOWNLOADS["landmarker"].fetch(option),
        )
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", script, bundle, str(min_score)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=os.environ | _NO_NETWORK,
        )  # fmt: skip
        weakref.finalize(self, _stop, self._process)
        self._ask(None)

    def __call__(self, image: Image.Image) -> list[tuple[Pose, np.ndarray]]:
        """Each person's pose in the image's pixels, and a mask from 0 to 1 over the whole image, at a lower size."""
        zoom = min(1.0, _LONGEST_SIDE / max(image.size))
        width, height = (max(4, round(side * zoom / 4) * 4) for side in image.size)  # it aborts on padded rows
        people = []
        for landmarks, mask in self._ask(np.asarray(image.resize((width, height), reducing_gap=2.0))):
            landmarks[:, 2] *= (abs(landmarks[:, :2] - 0.5) <= 0.5).all(1)  # it guesses beyond the picture
            people.append((convert(landmarks * (*image.size, 1) - (0.5, 0.5, 0), "auto"), mask))
        return [person for person in people if person[0][:, 2].any()]

    def _ask(self, pixels: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
        try:
            if pixels is not None:
                pickle.dump(pixels, self._process.stdin)
                self._process.stdin.flush()
            answer = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            answer = f"its process died with status {self._process.wait()}"
        if isinstance(answer, str):
            remedy = (
                "Install libegl1 and libgles2"
                if ".so" in answer
                else f"It takes the bundle at {DOWNLOADS['landmarker'].url}"
            )
            raise self._error(
                f"{self._subject}: MediaPipe failed ({answer.splitlines()[0][:200]}). {remedy}, or use --detector rcnn."
            )
        return answer


def _stop(process: subprocess.Popen) -> None:
    process.kill()
    process.communicate()
