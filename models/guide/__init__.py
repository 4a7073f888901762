"""Pose-guided copying, which is not in the paper: the two poses tell the attention where to look."""
