# @package _global_
# Market-1501, the field's second benchmark. docs/experiments.md has the results.
defaults:
  - override /architecture: market
  - override /guide: limbs
  - override /perceptual: resnet18
  - override /recipe: quick

data:
  benchmark: market
model:  # the guide alone points the attention
  tracking: null
  logit_range: null
perceptual:
  stages: 4  # the fifth would see 4 × 2 pixels, at more than half the cost of the others
loss:
  self_supervised: 0.0  # the guide already points the attention, and there are pairs enough
  terms:
    position: {_target_: gpa.losses.position.Position, weight: 0}
trainer:
  max_images: ${scale.market.images}
  batch_size: ${scale.market.batch_size}
  learning_rate: ${scale.market.learning_rate}  # for all parameters
  muon_learning_rate: null
  mirror: true
  save_every: ${scale.market.save_every}
validation:
  metrics: [ssim, mask_ssim, l1]
  best: test_loss  # the perceptual loss; l1 prefers blur
