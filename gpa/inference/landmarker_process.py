"""Runs MediaPipe's pose landmarker, as a script that imports nothing of gpa's. `landmarker.py` starts it.

It reads pickled images from its input, and for each writes the people's landmarks and masks, or an error's text.
"""

import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_MOST_PEOPLE = 4


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the library prints is no answer

    def answer(value: Any) -> None:
        pickle.dump(value, answers)
        answers.flush()

    try:
        import mediapipe as mp

        score, tasks = float(sys.argv[2]), mp.tasks.vision
        model = mp.tasks.BaseOptions(model_asset_buffer=Path(sys.argv[1]).read_bytes())
        options = {"num_poses": _MOST_PEOPLE, "min_pose_detection_confidence": score, "output_segmentation_masks": True}
        with (
            tasks.PoseLandmarker.create_from_options(tasks.PoseLandmarkerOptions(model, **options)) as landmarker,
            suppress(EOFError),
        ):
            answer([])
            while True:
                found = landmarker.detect(mp.Image(mp.ImageFormat.SRGB, pickle.load(sys.stdin.buffer)))
                points = [np.array([(x.x, x.y, x.visibility) for x in person]) for person in found.pose_landmarks]
                answer(
                    list(
                        zip(
                            points,
                            (x.numpy_view().squeeze().copy() for x in found.segmentation_masks or ()),
                            strict=True,
                        )
                    )
                )
    except Exception as error:  # the library raises all kinds
        answer(f"{type(error).__name__}: {error}")


if __name__ == "__main__":
    main()
