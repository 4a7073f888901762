# @package _global_
defaults:
  - quick_resnet18
