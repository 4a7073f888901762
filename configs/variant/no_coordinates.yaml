# @package _global_
model: {guide: {coordinates: false}}
