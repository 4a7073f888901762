# @package _global_
attention: {kind: nystrom, rank: 768}
