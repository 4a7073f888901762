# @package _global_
# The paper's comparison of GPA with Nyström on single photos.
defaults:
  - override /experiment: unpaired

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
      attention: gpa,nystrom
