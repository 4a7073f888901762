# @package _global_
attention: {cell: 4}
