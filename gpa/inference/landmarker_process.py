"""MediaPipe's pose landmarker, as it runs in the worker process that `detector.py` starts."""

import os
from functools import cache, partial
from itertools import combinations, compress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

Sighting = tuple[np.ndarray, np.ndarray]
"""A person's landmarks (33, 3), as x and y from 0 to 1 and a visibility, and their mask."""

_MOST_PEOPLE = 4
_TRUNK = [0, 7, 8, 11, 12, 23, 24, 25, 26, 27, 28]  # with the head and the legs


def find_people(bundle: Path, min_score: float, pixels: np.ndarray, twice: bool) -> list[Sighting]:
    """MediaPipe mixes people who stand close, so each of several is looked at with the others painted over.

    Its masks often lack a shoe. With `twice`, a look at the mirror image in a wider frame adds to them there.
    """
    look = partial(_look, _load(bundle, min_score))
    people = (found := look(pixels))[:1]
    for _ in found[1:]:
        people += look(_without(pixels, people))[:1]
    for n, person in enumerate(people):
        alone = _without(pixels, people[:n] + people[n + 1 :])
        landmarks, mask = _same(person, look(alone)) if len(people) > 1 else person
        if twice:
            size, pad = np.array(mask.shape[::-1]), max(mask.shape) // 24 * 4 + 4
            wider = look(np.pad(alone[:, ::-1], ((pad, pad), (pad, pad), (0, 0)), "edge"))
            wider = [((abs(x[:, :2] - (1, 0)) * (size + 2 * pad) - pad) / size, y[:, ::-1]) for x, y in wider]
            second = _same((landmarks, np.pad(mask, pad)), wider)[1][pad:-pad, pad:-pad]
            mask = np.maximum(
                mask, second * (np.arange(size[1])[:, None] > landmarks[27:29, 1].min() * size[1] - pad / 2)
            )
        people[n] = landmarks, mask
    return people


def _look(landmarker: Any, pixels: np.ndarray) -> list[Sighting]:
    import mediapipe as mp

    found = landmarker.detect(mp.Image(mp.ImageFormat.SRGB, pixels))
    landmarks = [np.array([(x.x, x.y, x.visibility) for x in person]) for person in found.pose_landmarks]
    masks = [mask.numpy_view().squeeze().copy() for mask in found.segmentation_masks or ()]
    return list(zip(landmarks, masks, strict=True))


def _same(person: Sighting, found: list[Sighting]) -> Sighting:
    """The first of the `found` whose head and trunk are where the person's are, or else the person."""
    own, *others = (landmarks[_TRUNK[:7], :2] for landmarks, _ in (person, *found))
    near = [abs(x.mean(0) - own.mean(0)).max() < 0.2 * np.ptp(own, axis=0).max() for x in others]
    return next(compress(found, near), person)


def _without(pixels: np.ndarray, people: list[Sighting]) -> np.ndarray:
    draw = ImageDraw.Draw(image := Image.fromarray(pixels))
    for landmarks, _ in people:
        points = landmarks[_TRUNK, :2] * image.size
        torso = float(np.linalg.norm(points[3:5].mean(0) - points[5:7].mean(0)))
        draw.circle(points[:3].mean(0).tolist(), 0.33 * torso, "grey")
        for ends in combinations(points.tolist(), 2):
            draw.line(ends, "grey", round(0.1 * torso))
    return np.asarray(image)


def silence() -> None:
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)


@cache
def _load(bundle: Path, min_score: float) -> Any:
    from mediapipe.tasks.python import BaseOptions, vision

    model = BaseOptions(model_asset_buffer=bundle.read_bytes())
    options = {"num_poses": _MOST_PEOPLE, "min_pose_detection_confidence": min_score, "output_segmentation_masks": True}
    return vision.PoseLandmarker.create_from_options(vision.PoseLandmarkerOptions(model, **options))
