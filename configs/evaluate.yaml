defaults:
  - app: quiet
  - data: auto
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: null  # a run's folder or a .safetensors file; without data.root, the run's own data is used
generated: null  # or a folder of any method's saved outputs
naming: auto  # their file names, such as SOURCE_2_TARGET_vis; INDEX counts the pairs from 0, NUMBER from 1
panels: auto  # how many pictures each file has in a row; the output is the last
out: null  # by default the model's folder, or a folder under runs/
split: test  # or validation: the outfits that the run held out, for choosing among settings
task: auto  # pairs or affine; auto is affine for a run or a dataset without pairs
sources: 1  # for a model: further photos of the outfit join each pair's source
protocol: patn  # standard, gfla or pidm
metrics: null  # such as [ssim,fid]; by default all whose weights can be had
loss: auto  # the distance of test_loss: vgg, resnet18 or pyramid; auto is the run's own, or else vgg
weights:  # local files in place of the downloads
  inception: null
  legacy_inception: null
  alexnet: null
  resnet50: null
  loss: null
cache: null  # for the real images' statistics; by default ~/.cache/gpa
batch_size: 4
device: auto
devices: 1  # processes
