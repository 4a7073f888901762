# @package _global_
attention: {kappa: 24}
