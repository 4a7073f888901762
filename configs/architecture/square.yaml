# @package _global_
# 256 × 256, the paper's DeepFashion model.
model:
  height: ${scale.square.height}
  width: ${scale.square.width}
  channels: ${scale.square.channels}
attention:
  cell: ${scale.square.cell}  # a query cell's side, in downsampled pixels
  kappa: ${scale.square.kappa}
