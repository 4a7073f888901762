# @package _global_
# The paper's ablation of attention layers on the distortion task.
defaults:
  - override /experiment: distortion

attention:  # the paper's ratios at every scale, so that m can be raised and lowered
  routing_size: ${.full_size}
  cell: 2

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      variant: pivot,smaller_m,larger_m,smaller_kappa,larger_kappa,smaller_s,larger_s,${scale.ablation.rivals},none
