"""Bare arrays: a .npy file, or nested lists of numbers."""

import io
import math
from tokenize import TokenError

import numpy as np

from gpa.data.poses.formats.entries import Entry, Unreadable, as_joints
from gpa.errors import first_line

NPY_MAGIC = b"\x93NUMPY"


def read_array(array: np.ndarray) -> list[Entry]:
    """One pose (joints, 3), a pose for each frame (frames, joints, 3), or several (frames, people, joints, 3)."""
    if array.ndim < 3 or not array.size:
        return [Entry(as_joints(array))]
    frames = array[:, None] if array.ndim == 3 else array
    return [Entry(joints, image=str(number)) for number, people in enumerate(frames) for joints in people]


def read_npy(content: bytes) -> list[Entry]:
    """An array of numbers in numpy's format. Nothing is unpickled, and the header is not trusted with the size."""
    file, npy = io.BytesIO(content), np.lib.format
    try:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.kind not in "fiu" or not 0 < math.prod(shape) * dtype.itemsize <= len(content):
            raise ValueError(
                "it holds objects, which are never unpickled" if dtype.hasobject else "its data is not all there"
            )
        with np.errstate(all="ignore"):
            return read_array(np.load(io.BytesIO(content), allow_pickle=False).astype(np.float64))
    except (ValueError, TypeError, SyntaxError, EOFError, TokenError) as error:
        raise Unreadable(
            f"it is no array of numbers ({first_line(error)}). Save the joints alone, as (18, 3)."
        ) from None
