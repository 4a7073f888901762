"""Pose transfer with Grid Partitioned Attention (Jetchev et al., arXiv 2107.03742)."""

from gpa.attention import GridAttention, grid_attention

__version__ = "0.1.0"
__all__ = ["GridAttention", "grid_attention"]
