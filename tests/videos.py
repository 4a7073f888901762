"""Clips of a synthetic figure that moves, with COCO-17 results."""

import json
import struct
from fractions import Fraction

import av
import numpy as np

from gpa.data.figures.drawing import Outfit, draw_figure, random_joints
from gpa.data.images import load_opencv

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


_RNG = np.random.default_rng(3)
JOINTS = np.linspace(random_joints(_RNG, (64, 96)), random_joints(_RNG, (64, 96)) + np.array([32, 0]), 30)
FRAMES = [np.asarray(draw_figure(Outfit.random(np.random.default_rng(1)), joints, (96, 96))) for joints in JOINTS]
"""One second of a figure that walks to the right, with its `JOINTS`."""


def write_video(path, frames=FRAMES, matrix=(1, 0, 0, 1), pixel_aspect=1, quality=12):
    """An MP4 of 30 frames a second. By ISO 14496-12, `matrix` (a, b, c, d) shows (x, y) at (ax + cy, bx + dy)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as movie:
        stream = movie.add_stream("libx264", 30, {"crf": str(quality), "preset": "ultrafast"})
        stream.height, stream.width = frames[0].shape[:2]
        stream.codec_context.sample_aspect_ratio = Fraction(pixel_aspect)
        for frame in frames:
            movie.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame))))
        movie.mux(stream.encode())
    content, (a, b, c, d) = bytearray(path.read_bytes()), np.multiply(matrix, 1 << 16).tolist()
    struct.pack_into(">5i", content, content.rindex(b"tkhd") + 44, a, b, 0, c, d)
    path.write_bytes(content)
    return path


def write_results(path, joints):
    """COCO-17 results, from points (18, 2) by frame number."""
    rows = {n: np.column_stack([points[TO_COCO_17], np.ones(17)]).ravel().tolist() for n, points in joints.items()}
    path.write_text(json.dumps([{"image_id": f"{n}.jpg", "keypoints": row} for n, row in rows.items()]))
    return path
