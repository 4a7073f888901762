defaults:
  - app: quiet
  - data: auto
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: null  # a run's folder or a .safetensors file; without data.root, the run's own data is used
out: null  # by default the model's folder
task: auto  # pairs or affine; auto is affine for a run or a dataset without pairs
protocol: patn
metrics: null  # such as [ssim,fid]; by default all whose weights can be had, with resnet_frechet only in place of fid
weights:  # local files in place of the downloads
  inception: null
  alexnet: null
  resnet50: null
batch_size: 4
device: auto
