# @package _global_
model: {guide: {scene: false}}
