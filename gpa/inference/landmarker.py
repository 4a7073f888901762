"""MediaPipe's pose landmarker, which finds keypoints and a mask for each person.

It runs in a process of its own, because the library reports its use to Google and has no switch for that. There it gets
a proxy that cannot be used, which would break downloads here. Its crashes and its chatter stay there too.
"""

from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from gpa.data.poses.orders import convert
from gpa.data.poses.pose import Pose
from gpa.downloads import DOWNLOADS, MissingWeights
from gpa.errors import UserError, first_line, require
from gpa.inference.landmarker_process import find_people, silence

MIN_SCORE = 0.3  # of a person
_LONGEST_SIDE = 768  # its networks see 256 px of the person
_PROXIES = {"https_proxy": "off://none", "all_proxy": "off://none", "no_proxy": ""}
_NO_NETWORK = _PROXIES | {name.upper(): value for name, value in _PROXIES.items()}
_IDLE_SECONDS = 600  # after which the worker ends, even if this process was killed; the next photo starts another


class Landmarker:
    """Loads the `.task` bundle in `weights`, or else Google's. `option` names that file in messages."""

    def __init__(self, weights: Path | None, option: str, min_score: float = MIN_SCORE) -> None:
        require("detect", "The pose landmarker", "mediapipe", "loky")
        # The standard library's executor would run the user's script again in its worker.
        from loky import ProcessPoolExecutor  # type: ignore[import-untyped]

        self._subject = f"{option}={weights}" if weights else "The pose landmarker"
        self._error = UserError if weights else MissingWeights
        self._find = partial(find_people, (weights or DOWNLOADS["landmarker"].fetch(option)).absolute(), min_score)
        self._worker = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=silence, env=_NO_NETWORK)
        self._ask(np.zeros((4, 4, 3), np.uint8))

    def __call__(self, image: Image.Image) -> list[tuple[Pose, np.ndarray]]:
        """Each person's pose in the image's pixels, and a mask from 0 to 1 over the whole image, at a lower size."""
        zoom = min(1.0, _LONGEST_SIDE / max(image.size))
        width, height = (max(4, round(side * zoom / 4) * 4) for side in image.size)  # it aborts on padded rows
        people = []
        for landmarks, mask in self._ask(np.asarray(image.resize((width, height), reducing_gap=2.0))):
            landmarks[:, 2] *= (abs(landmarks[:, :2] - 0.5) <= 0.5).all(1)  # it guesses beyond the picture
            people.append((convert(landmarks * (*image.size, 1) - (0.5, 0.5, 0), "auto"), mask))
        return [person for person in people if person[0][:, 2].any()]

    def _ask(self, pixels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        try:
            return self._worker.submit(self._find, pixels).result()
        except Exception as error:  # the library raises all kinds, or its process dies
            remedy = f"It takes the bundle at {DOWNLOADS['landmarker'].url}"
            if ".so" in str(error):
                remedy = "Install libgl1, libegl1 and libgles2"
            raise self._error(
                f"{self._subject}: MediaPipe failed ({first_line(error)}). {remedy}, or use --detector rcnn."
            ) from error
