"""Grid Partitioned Attention and its rivals. Imports only torch.

Every layer maps q (B, C, H, W), k (B, C, Hk, Wk) and v (B, Cv, Hk, Wk) to (B, Cv, H, W).
"""

from gpa.attention.full import FullAttention, NoAttention
from gpa.attention.grid import GridAttention, attend, grid_attention, route
from gpa.attention.nystrom import NystromAttention
from gpa.attention.performer import PerformerAttention

__all__ = [
    "FullAttention",
    "GridAttention",
    "NoAttention",
    "NystromAttention",
    "PerformerAttention",
    "attend",
    "grid_attention",
    "route",
]
