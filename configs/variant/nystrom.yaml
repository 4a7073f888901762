# @package _global_
attention: {kind: nystrom}
