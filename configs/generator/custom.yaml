# @package _global_
# A class of your own: generator.network._target_=package.Class
generator:
  network:
    _target_: null
