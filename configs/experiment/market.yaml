# @package _global_
# Market-1501, the field's second benchmark. docs/market.md has the results.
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
  affine_noise: 0.08
  terms:
    position: {_target_: gpa.losses.position.Position, weight: 0}
    close_up: {_target_: gpa.losses.close_up.CloseUp, weight: 0.5, zoom: 2.5, adversarial: "${loss.adversarial}"}
trainer:
  max_images: ${scale.market.images}
  batch_size: ${scale.market.batch_size}
  learning_rate: ${scale.market.learning_rate}  # for all of the generator's parameters
  muon_learning_rate: null
  discriminator_learning_rate: 0.01
  mirror: true
  given_exposure: 0.8
  neighbour_share: 0.25
  affine_share: 0.125
  save_every: ${scale.market.save_every}
validation:
  metrics: [ssim, l1, mask_lpips_vgg]
  best: mask_lpips_vgg  # l1 and SSIM prefer blur
