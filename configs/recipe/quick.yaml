# @package _global_
# Beyond the paper: all that makes a model learn sooner. What that is depends on the guide and on the perceptual network,
# so its parts are in with_guide/ and with_perceptual/.
defaults:
  - paper
