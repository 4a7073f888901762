format_version: 2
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
  - 8
  - 8
  fusion: concatenate
  heatmap_sigma: 24.0
  heatmap_gain: 3.0
  guide: null
  twin_start: true
  colour_path: true
  logit_range: 50.0
  tracking:
    steering: true
    colours: true
attention:
  kind: gpa
  affinity: euclidean
  heads: 1
  full_size: 8
  routing_size: 8
  cell: 2
  kappa: 12
  rank: 48
  layer: null
perceptual:
  kind: pyramid
  weights: null
loss:
  perceptual: 1.0
  self_supervised: 1.0
  adversarial: 0.0
  affine_noise: 0.15
  r1_gamma: 10.0
  r1_every: 16
  minibatch_std: false
  terms:
    position:
      _target_: gpa.losses.position.Position
      weight: 8.0
      on_pairs: 1.0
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
  max_images: null
  discriminator_learning_rate: null
  schedule: constant
  decay_share: 1.0
  warmup_steps: 20
validation:
  share: 0.05
  max_outfits: 100
  max_pairs: 2
  metrics:
  - ssim
  - l1
  - garment_delta_e
  best: l1
  extra_metrics: {}
  weights:
    inception: null
    legacy_inception: null
    alexnet: null
    resnet50: null
    loss: null
    dinov2: null
generator:
  network: null
loggers:
  tensorboard:
    _target_: gpa.loggers.tensorboard.TensorBoard
