# @package _global_
# 512 × 352 without bars: DeepFashion's high-resolution benchmark, which gpa evaluate scores with size=512.
model:
  height: ${scale.highres.height}
  width: ${scale.highres.width}
  channels: ${scale.highres.channels}
attention:
  cell: ${scale.highres.cell}  # a query cell's side, in downsampled pixels
  kappa: ${scale.highres.kappa}
