# @package _global_
# 256 × 256, the paper's DeepFashion model.
model:
  height: ${scale.square.height}
  width: ${scale.square.width}
  channels: ${scale.square.channels}
attention:
  cell: 2  # a query cell's side, in downsampled pixels
  kappa: 12
