format_version: 1
run_dir: run
init_from: null
seed: 0
data:
  frame: auto
  bars: auto
  order: auto
  root: builtin:figures
  skip_bad: false
model:
  height: 16
  width: 16
  channels:
  - 4
  - 4
  fusion: concatenate
  heatmap_sigma: 6.0
  heatmap_gain: 10.0
  guide: null
attention:
  kind: gpa
  affinity: euclidean
  heads: 1
  full_size: 8
  routing_size: 8
  cell: 2
  kappa: 12
  rank: 48
perceptual:
  kind: pyramid
  weights: null
loss:
  perceptual: 1.0
  self_supervised: 1.0
  adversarial: 1.0
  affine_noise: 0.15
  r1_gamma: 10.0
  r1_every: 16
  minibatch_std: false
trainer:
  max_steps: 20
  max_hours: null
  batch_size: 4
  micro_batch: null
  checkpoint_activations: false
  compile: false
  learning_rate: 0.01
  betas:
  - 0.9
  - 0.99
  average_half_life: 10000.0
  average_ramp: 0.05
  unpaired: false
  mirror: false
  redraw_every: 1000
  max_bad_steps: 25
  max_bad_share: 0.05
  device: auto
  devices: 1
  precision: fp32
  backend: auto
  workers: auto
  log_every: 50
  save_every: 500
  keep_checkpoints: 3
  sources: 1
validation:
  share: 0.05
  max_outfits: 100
  max_pairs: 200
