# @package _global_
# 512 × 256, the paper's model for video and unpaired photos.
model:
  height: ${scale.tall.height}
  width: ${scale.tall.width}
  channels: ${scale.tall.channels}
attention:
  cell: ${scale.tall.cell}  # a query cell's side, in downsampled pixels
  kappa: ${scale.tall.kappa}
