defaults:
  - app: quiet
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: null  # a run's folder or a .safetensors file
data:
  root: null  # by default the data that the run trained on
out: null  # by default the model's folder
protocol: patn
metrics: null  # such as [ssim,fid]; by default all of ssim, l1, fid and lpips whose weights can be had
weights:  # local files in place of the downloads
  inception: null
  alexnet: null
batch_size: 4
device: auto
