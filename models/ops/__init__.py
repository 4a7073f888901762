"""The operators under StyleGAN2's layers. Each picks the native CPU kernels or torch's, with the same result.

`plain_layer` in fused.py says what a layer computes. The rest is only for speed.
"""

from gpa.models.ops.fused import fused_layer
from gpa.models.ops.native import Geometry, LayerConstants
from gpa.models.ops.resampling import blur, downsample, upsample

__all__ = ["Geometry", "LayerConstants", "blur", "downsample", "fused_layer", "upsample"]
