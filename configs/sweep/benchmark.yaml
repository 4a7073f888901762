# @package _global_
# The paper's table on DeepFashion: GPA against NO.
defaults:
  - override /experiment: pivot

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
      attention: gpa,none
