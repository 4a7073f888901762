# @package _global_
# The paper's comparison of GPA with Nyström on single photos.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: unpaired
      seed: 0
      attention: gpa,nystrom
