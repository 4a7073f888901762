# @package _global_
# The paper's main model, GPA1024_12_64: all three losses.
trainer:
  max_hours: ${scale.hours.pivot}
