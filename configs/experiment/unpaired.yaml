# @package _global_
# The paper's experiment on single photos: the video model, without the paired loss and with random target poses.
defaults:
  - override /architecture: tall

loss:
  perceptual: 0.0
trainer:
  unpaired: true
  batch_size: 2
  max_hours: ${scale.hours.pivot}
