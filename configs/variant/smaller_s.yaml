# @package _global_
# The cells shrink with s, so that m stays the same.
attention:
  full_size: ${scale.ablation.smaller_s}
  cell: 1
