defaults:
  - _self_
  - app: quiet
  - data: auto
  - scale: paper
  - architecture: square
  - attention: gpa
  - recipe: paper
  - guide: none
  - perceptual: vgg
  - experiment: demo
  - generator: null
  - logger: null
  - sweep: null
  - variant: null
  - cluster: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

run_dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}  # the same command with the same folder resumes the run
init_from: null  # a run, checkpoint or model file whose weights a new run starts from
seed: 0
allow: []  # classes of your own that a resumed run may import, if the command does not name them again

model:  # height, width and channels come from architecture and scale
  fusion: concatenate  # or residual
  heatmap_sigma: 24.0  # pixels at a height of 256
  heatmap_gain: 3.0  # on the generator's pose inputs
  conditions: []  # the names of the data.maps that the networks get beside the heatmaps
  twin_start: true  # both UNets start with the same weights, and the keys with the queries'
  colour_path: true  # three channels start by carrying the source's colours to the output
  logit_range: 50.0  # normalises queries and keys, so that an unrelated key's logit is this far below a match's
  tracking: null  # see recipe/quick.yaml
  guide:  # with guide=limbs; guide=none makes it null
    coordinates: true  # the map between the two poses is each level's flow prior
    warp: true  # the warped source is an input of the target UNet
    pixels: true  # the last level copies the source's colours, and a gate blends them into the output
    scene: true  # the source without its figure is the background
    content_gain: 0.3  # on the features in queries and keys, so that they start as a small correction to the flow
    yielding: false  # an additive gate: the network always draws, and learns how much of the copy is added
    anchored: false  # a bounded offset: all levels but the finest keep their flow and its sharpness near the guide's
    pasted: false  # the model draws only in a hole around both figures. In training, the rest is the target's scene.

attention:  # cell and kappa come from architecture
  affinity: euclidean  # or dot; for GPA and full attention
  heads: 1
  full_size: ${scale.full_size}  # s: levels up to this height use full attention
  routing_size: ${oc.select:scale.routing_size,${.full_size}}  # the height to which phase 1 downsamples
  rank: ${scale.rank}  # Nyström's landmarks, Performer's features

generator:
  network: null  # a class of your own, with generator=custom

perceptual:
  weights: null  # a local file in place of the download
  pixels: 1.0  # the weight of the pyramid distance, which is added to the network's, on pairs
  pixels_on_affine: 1.0  # and on the affine task
  jitter: 0  # pixels by which both images shift before the network, differently at each step
  stages: 5  # how many of the network's are used

loss:  # a weight of 0 switches its term off
  perceptual: 1.0
  self_supervised: 1.0
  adversarial: 0.04
  discriminator: pixels  # the paper's; features: heads on the perceptual network, without R1; auto: those, if there is one
  discriminator_heatmap_gain: 0.3  # on its pose inputs; null is model.heatmap_gain
  discriminator_detail_gain: 8.0  # on the finest detail of its images, so that it soon notices blur
  affine_noise: 0.15
  r1_gamma: auto  # StyleGAN2-ADA's rule: 0.0002 × pixels / batch
  r1_every: 16  # steps
  minibatch_std: false
  terms: {}  # further terms, each as NAME: {_target_: package.Class, weight: 0.1, ...}; see docs/extending.md

trainer:
  max_steps: null  # training ends at whichever of the three comes first
  max_images: ${unless:${scale.images},${.max_steps},${.max_hours}}  # training pairs seen
  max_hours: null
  batch_size: 3  # images per optimiser step, over all processes
  micro_batch: null  # images in memory at once; it does not change the gradients
  checkpoint_activations: false  # run the generator's blocks again in the backward pass, to save memory
  compile: false  # torch.compile the generator
  optimiser: adam  # or muon, for the generator's 3 × 3 convolutions
  learning_rate: ${scale.learning_rate}  # Adam's, for the generator and the parameters of loss terms
  muon_learning_rate: null  # by default learning_rate
  discriminator_learning_rate: null  # by default learning_rate; a number, or one for each term, as {adversarial: 0.01}
  betas: [0.9, 0.99]
  schedule: constant  # or linear, cosine: the rates fall to 0 at the end of the budget
  decay_share: 1.0  # they fall over this last share of it
  warmup_steps: 20  # they rise from 0 over so many steps
  average_half_life: 10000  # images, for the EMA of the generator's weights
  average_ramp: 0.05  # the half-life is at most this share of the images seen
  unpaired: false  # use single photos, with target poses drawn at random
  sources: 1  # photos of the outfit to copy from
  mirror: false  # flip half of the pairs
  given_exposure: 0.0  # in training, the source takes this share of the difference to the target's exposure
  neighbour_share: 0.0  # of the pairs give way to easier ones: two photos that follow each other in the outfit
  affine_share: 0.0  # of the pairs have the source under an affine map as their target
  redraw_every: 1000  # steps between new random features for Performer
  max_bad_steps: 25  # skipped in a row for a non-finite loss or gradient; then the run stops
  max_bad_share: 0.05  # of the image files may go bad in mid-run; they are skipped and counted
  device: auto  # CUDA when present
  devices: 1  # processes to start; under torchrun or srun, leave it
  precision: auto  # fp32, bf16 or fp16
  backend: auto  # for GPA: torch, native or triton
  workers: auto  # loader processes: none on a CPU, up to 8 beside a GPU
  log_every: 50  # steps
  save_every: ${scale.save_every}  # steps between checkpoints, sample grids and validations
  keep_checkpoints: 3

validation:  # outfits held out of the training split
  share: 0.05
  max_outfits: 100
  outfits: null  # those held out; a run stores its own, so that they stay when data is added
  max_pairs: 200
  metrics: [ssim, l1, garment_delta_e]  # any of gpa evaluate's; they are logged beside the baselines'
  best: l1  # the metric that chooses best.safetensors
  extra_metrics: {}  # your own: +validation.extra_metrics.NAME={_target_:pkg.Metric}
  weights: {inception: null, alexnet: null, resnet50: null, dinov2: null, detector: null}  # in place of the downloads

loggers:  # beside log.jsonl; null drops one
  tensorboard: {_target_: gpa.loggers.tensorboard.TensorBoard}

hydra:
  sweep:
    dir: ${run_dir}
