"""A steady crop around the figure."""

import numpy as np

from gpa.data.canvas import Box, Size
from gpa.data.poses.pose import points_of

_MARGINS = np.array([[0.06, 0.14], [0.06, 0.08]])  # left and top, right and bottom, as shares of the figure's extent
_PAN_FRAMES = 30


def steady_boxes(poses: np.ndarray, frame_size: Size, aspect: float) -> list[Box]:
    """For each of the poses (n, 18, 3), a box of one size and of this width / height.

    The box stands still, unless following a figure that walks about makes it much smaller; then it pans slowly.
    It stays inside the frame where it can.
    """
    points = points_of(poses)
    low, high = np.nanmin(points, 1), np.nanmax(points, 1)
    margins = _MARGINS * np.median(np.linalg.norm(high - low, axis=1))
    low, high = low - margins[0], high + margins[1]

    def boxes_along(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Percentiles, so that one stray detection does not widen the whole clip.
        before, after = np.percentile(low - path, 1, axis=0), np.percentile(high - path, 99, axis=0)
        height = max((after - before)[1], (after - before)[0] / aspect, 16)
        size = np.round([height * aspect, height])
        spare = frame_size - size
        return np.round(np.clip(path + (before + after - size) / 2, np.minimum(spare, 0), np.maximum(spare, 0))), size

    still, panning = boxes_along(np.zeros_like(low)), boxes_along(smoothed_path((low + high) / 2))
    corners, size = panning if panning[1][1] < 0.6 * still[1][1] else still
    return [(int(x), int(y), int(x + size[0]), int(y + size[1])) for x, y in corners]


def smoothed_path(path: np.ndarray) -> np.ndarray:
    window = np.hanning(2 * _PAN_FRAMES + 1)
    padded = np.pad(path, ((_PAN_FRAMES, _PAN_FRAMES), (0, 0)), "reflect", reflect_type="odd")
    return np.column_stack([np.convolve(axis, window / window.sum(), "valid") for axis in padded.T])
