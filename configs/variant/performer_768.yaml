# @package _global_
attention: {kind: performer, rank: 768}
