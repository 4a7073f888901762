"""Clips of a synthetic figure that moves, with COCO-17 results."""

import json

import numpy as np

from gpa.data.figures.drawing import Outfit, draw_figure, random_joints
from gpa.data.video.decoding import load_opencv

TO_COCO_17 = [0, 15, 14, 17, 16, 5, 2, 6, 3, 7, 4, 11, 8, 12, 9, 13, 10]


def write_clip(path, seed=0, frames=8, absent=(), bystander=False):
    """160 × 128 px. Returns the outfit. In the frames `absent` no figure was detected."""
    cv2, rng = load_opencv(), np.random.default_rng(seed)
    outfit, start, end = Outfit.random(rng), random_joints(rng, (96, 128)), random_joints(rng, (96, 128))
    path.parent.mkdir(parents=True, exist_ok=True)
    writer, results = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), 25, (160, 128)), []
    for number in range(frames):
        joints = start + (end - start) * number / frames + (50, 0)
        writer.write(np.asarray(draw_figure(outfit, joints, (160, 128)))[:, :, ::-1].copy())
        people = [joints * 0.3] * bystander + [joints] * (number not in absent)
        for person in people[:: 1 if number % 2 else -1]:
            keypoints = np.column_stack([person[TO_COCO_17], np.ones(17)])
            results.append({"image_id": number, "keypoints": keypoints.ravel().tolist(), "score": 1})
    writer.release()
    path.with_suffix(".json").write_text(json.dumps(results))
    return outfit
