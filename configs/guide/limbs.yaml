# @package _global_
defaults:
  - override /recipe: plain

model:
  guide:
    coordinates: true  # queries and keys carry their place in the source
    warp: true  # the warped source is an input of the target UNet
    pixels: true  # the last level copies the source's colours, and a gate blends them into the output
    scene: true  # the source without its figure is the background
    content_gain: 0.3  # on the features in queries and keys, so that they start as a small correction to the guide
    yielding: false  # the network always draws, and every level has a say in how much of the copy is added
    anchored: false  # all levels but the finest keep their aim and its sharpness near the guide's
