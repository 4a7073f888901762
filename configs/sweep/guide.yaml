# @package _global_
# The paper's model against the guided one.
# With experiment=distortion, on the affine task.
defaults:
  - override /experiment: pivot

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      guide: none,limbs
