"""Hydra finds its configs here, at pkg://gpa.configs."""
