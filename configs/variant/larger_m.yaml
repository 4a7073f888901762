# @package _global_
attention: {cell: 1}
