# @package _global_
# The paper's table on DeepFashion: GPA against NO.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: pivot
      seed: 0
      attention: gpa,none
