# @package _global_
# The cells grow with s, so that m stays the same. The paper had memory for only two images.
attention:
  full_size: ${scale.ablation.larger_s}
  cell: 4
trainer: {batch_size: 2}
