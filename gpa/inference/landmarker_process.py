"""MediaPipe's pose landmarker, as it runs in the worker process that `detector.py` starts."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_MOST_PEOPLE = 4


def find_people(bundle: Path, min_score: float, pixels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each person's landmarks (33, 3), as x and y from 0 to 1 and a visibility, and their mask."""
    import mediapipe as mp

    found = _load(bundle, min_score).detect(mp.Image(mp.ImageFormat.SRGB, pixels))
    landmarks = [np.array([(x.x, x.y, x.visibility) for x in person]) for person in found.pose_landmarks]
    masks = [mask.numpy_view().squeeze().copy() for mask in found.segmentation_masks or ()]
    return list(zip(landmarks, masks, strict=True))


def silence() -> None:
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)


@cache
def _load(bundle: Path, min_score: float) -> Any:
    from mediapipe.tasks.python import BaseOptions, vision

    model = BaseOptions(model_asset_buffer=bundle.read_bytes())
    options = {"num_poses": _MOST_PEOPLE, "min_pose_detection_confidence": min_score, "output_segmentation_masks": True}
    return vision.PoseLandmarker.create_from_options(vision.PoseLandmarkerOptions(model, **options))
