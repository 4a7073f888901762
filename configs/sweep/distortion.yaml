# @package _global_
# The paper's ablation of attention layers on the distortion task.
defaults:
  - override /experiment: distortion

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      variant: pivot,smaller_m,larger_m,smaller_kappa,larger_kappa,smaller_s,larger_s,${scale.ablation.rivals},none
