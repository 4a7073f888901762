# @package _global_
model: {guide: {pixels: false}}
