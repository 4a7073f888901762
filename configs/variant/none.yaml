# @package _global_
attention: {kind: none}
