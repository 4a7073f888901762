# @package _global_
# The paper's ablation of κ on video.
defaults:
  - override /experiment: chal

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      attention.kappa: 1,2,4
