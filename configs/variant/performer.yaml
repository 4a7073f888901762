# @package _global_
attention: {kind: performer}
