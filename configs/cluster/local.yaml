# @package _global_
# Each job of a sweep is a process on this machine, through submitit. All start at once, and take the GPUs in turn.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 100000
