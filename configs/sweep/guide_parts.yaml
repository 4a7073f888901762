# @package _global_
# The guided model, whole and without each use of the guide.
defaults:
  - override /experiment: guided

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      variant: pivot,no_coordinates,no_warp,no_pixels,no_scene
