# @package _global_
model:
  guide:
    yielding: true
    anchored: true
trainer:
  optimiser: muon
  learning_rate: ${scale.muon_learning_rate}
  schedule: linear
  decay_share: 0.3
