root: null  # the dataset's folder, or builtin:figures, builtin:turning or builtin:scenes
dataset: null  # or a class of your own: +data.dataset._target_=package.Class
maps: {}  # further images of each photo: '+data.maps.NAME={folder:DIR,labels:20,swap:[[14,15]]}'
frame: auto  # the keypoints' frame: 256x176, 256x256 (between bars), 128x64 or pixels
bars: auto  # whether the images lie between DeepFashion's side bars
order: auto  # or body25b, for keypoint files with 25 joints
skip_bad: false  # leave out, with a count, the pairs whose row, image or pose is missing
test_outfits: null  # where the files name no test split, the outfits set aside for it; a run stores its own
benchmark: deepfashion  # or market: whose instructions are shown when there is no data
