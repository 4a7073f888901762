# @package _global_
# The paper's layers and losses, with the choices that it leaves open made so that the attention learns to point.
model:
  twin_start: true
  colour_path: true
  logit_range: 50.0
  heatmap_sigma: 24.0
  heatmap_gain: 3.0
trainer:
  learning_rate: ${scale.learning_rate}
  betas: [0.9, 0.99]
  warmup_steps: 20
