"""Poses: the joint order, keypoint files and their frames, and poses drawn as heatmaps or skeletons."""
