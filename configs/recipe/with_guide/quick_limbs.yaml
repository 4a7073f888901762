# @package _global_
model:
  guide:
    yielding: true
trainer:
  optimiser: muon
  learning_rate: ${scale.muon_learning_rate}
  average_ramp: 0.1
