# @package _global_
model: {guide: {warp: false}}
