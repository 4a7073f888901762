"""Turns clips and their keypoint files into a dataset."""
