# @package _global_
# The paper's layers and losses, with what it leaves open chosen so that they learn: train.yaml as it stands.
