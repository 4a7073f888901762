"""Loss terms, each a module from a `Sample` to a loss for each image, and the objective that weighs them."""

from gpa.losses.sample import Sample

__all__ = ["Sample"]
