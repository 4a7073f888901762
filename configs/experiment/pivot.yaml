# @package _global_
# The paper's main model, GPA1024_12_64: all three losses for seven days.
trainer:
  max_hours: 168
