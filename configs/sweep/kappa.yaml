# @package _global_
# The paper's ablation of κ on video.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: chal
      seed: 0,1,2
      attention.kappa: 1,2,4
