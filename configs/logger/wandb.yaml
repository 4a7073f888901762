# @package loggers.wandb
# Weights & Biases. Any other argument of wandb.init can be added, as in +loggers.wandb.group=NAME.
_target_: gpa.loggers.wandb.WeightsAndBiases
project: gpa
mode: null  # or offline; by default WANDB_MODE decides
