# @package _global_
# The paper's comparison of attention layers: the self-supervised loss alone.
loss:
  perceptual: 0.0
  adversarial: 0.0
trainer:
  unpaired: true
  max_hours: ${scale.hours.distortion}
