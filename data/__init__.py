"""Poses, photos and the datasets that hold them."""

from gpa.data.layouts import read_pairs
from gpa.data.photos import Pair, Photo
from gpa.data.poses.files import read_pose
from gpa.data.sources import PairDataset

__all__ = ["Pair", "PairDataset", "Photo", "read_pairs", "read_pose"]
