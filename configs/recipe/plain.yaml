# @package _global_
# StyleGAN2's usual choices, as train.yaml has them. They suit a guided model. Without a guide, the attention collapses.
