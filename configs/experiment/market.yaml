# @package _global_
# Market-1501, the field's second benchmark. docs/market.md has the results.
defaults:
  - override /architecture: market
  - override /guide: limbs
  - override /perceptual: resnet18
  - override /recipe: quick

data:
  benchmark: market
perceptual:
  stages: 4  # the fifth would see 4 × 2 pixels, at more than half the cost of the others
loss:
  self_supervised: 0.0  # the guide already points the attention, and there are pairs enough
trainer:
  max_images: ${scale.market.images}
  batch_size: ${scale.market.batch_size}
  mirror: true
  save_every: ${scale.market.save_every}
validation:
  metrics: [ssim, mask_ssim, l1]
  best: test_loss  # the perceptual loss; l1 prefers blur
