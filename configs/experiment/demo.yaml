# @package _global_
# A few minutes on a CPU, with no download.
defaults:
  - override /scale: small
  - override /recipe: plain
  - override /guide: limbs
  - override /perceptual: pyramid

data:
  root: builtin:scenes
attention:  # the guide hides the edges of large query cells, which are faster
  routing_size: ${.full_size}
  cell: 2
loss:
  adversarial: 0.0
trainer:
  max_steps: 2500
  batch_size: 4
  learning_rate: 0.01
  betas: [0.9, 0.99]  # without a discriminator, momentum is safe
