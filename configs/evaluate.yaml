defaults:
  - app: quiet
  - data: auto
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: null  # a run, a model file, a checkpoint or hf://USER/REPOSITORY; without data.root, the run's own data is used
allow: []  # the classes of users' own that the model may import, such as [pkg.Layer]
generated: null  # or a folder of any method's saved outputs
naming: auto  # their file names, such as SOURCE_2_TARGET_vis; INDEX counts the pairs from 0, NUMBER from 1
panels: auto  # how many pictures each file has in a row; the output is the last
output_bars: auto  # whether square outputs lie between bars, or are stretched
out: null  # by default the model's run, or a folder under runs/
split: test  # or validation: the outfits that the run held out, for choosing among settings
task: auto  # pairs or affine; auto is affine for a run or a dataset without pairs
sources: 1  # for a model: further photos of the outfit join each pair's source
max_pairs: null  # score only this many, evenly spread and the same every time
allow_overlap: false  # also score pairs whose photos the model was trained on, and mark the result
protocol: patn  # standard, gfla, pidm or cfld
size: 256  # or 512: the height at which DeepFashion is scored
metrics: null  # such as [ssim,fid]; by default all whose weights can be had
extra_metrics: {}  # your own: +extra_metrics.NAME={_target_:pkg.Metric}
loss: auto  # the distance of test_loss: vgg, resnet18 or pyramid; auto is the run's own, or else vgg
weights:  # local files in place of the downloads
  inception: null
  legacy_inception: null
  alexnet: null
  vgg: null
  resnet50: null
  dinov2: null
  detector: null
  loss: null
cache: null  # for the real images' features; by default ~/.cache/gpa
seed: 0  # of a generator's noise
batch_size: 4  # a model with a class of your own draws one pair at a time
device: auto
devices: 1  # processes
