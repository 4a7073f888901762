# @package _global_
# The two poses tell the attention where to look: model.guide, as train.yaml and the recipe have it.
