# @package _global_
# The paper's video experiment: 512 × 256, pixel-sized cells, κ = 4, batch 2.
defaults:
  - override /architecture: tall

trainer:
  batch_size: 2
  max_hours: ${scale.hours.pivot}
