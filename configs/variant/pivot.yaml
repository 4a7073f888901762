# @package _global_
# The attention of the experiment as it is.
