# @package _global_
# The paper's video experiment: 512 × 256, pixel-sized cells and batch 2. κ = 4 is the largest that it tries.
defaults:
  - override /architecture: tall

trainer:
  batch_size: 2
  max_hours: ${scale.hours.pivot}
