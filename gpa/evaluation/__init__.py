"""Scores a model's outputs against the truth."""
