# @package _global_
# StyleGAN2's usual choices. They suit a guided model. Without a guide, the attention collapses.
model:
  twin_start: false
  colour_path: false
  logit_range: null
  heatmap_sigma: 6.0
  heatmap_gain: 10.0
trainer:
  learning_rate: 0.002
  betas: [0.0, 0.99]
  warmup_steps: 0
