# @package _global_
# A class of your own: generator.network._target_=package.Class
defaults:
  - override /guide: none

generator:
  network:
    _target_: null
