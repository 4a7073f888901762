# @package _global_
# 128 × 64 at both scales: Market-1501's photos as they are.
model:
  height: 128
  width: 64
  guide: {pasted: true}  # if there is one. On studio photos it gains little, and leaves a wide hem in the old pose.
  channels: ${scale.market.channels}
attention:
  routing_size: ${scale.market.routing_size}
  cell: ${scale.market.cell}  # a query cell's side, in downsampled pixels
  kappa: ${scale.market.kappa}
