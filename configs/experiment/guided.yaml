# @package _global_
# Beyond the paper: the pivot, with the two poses telling its attention where to look.
defaults:
  - override /guide: limbs

trainer:
  max_hours: ${scale.hours.pivot}
