# @package _global_
# Beyond the paper: all that makes a model learn sooner. What is not here is as in train.yaml.
model:
  tracking:  # the attention also copies each key's place and colour, so each level knows where it looked
    steering: true  # without a guide, each level's flow prior is what the level below found
    colours: true  # without a guide, the colours that the last level copies are added to the output
    refining: true  # under steering, finer levels smooth that flow, and correct it by ever narrower heatmaps of the joints
  colour_path: false  # the copied colours do its work
  guide:  # if there is one
    yielding: true
    anchored: true

perceptual:
  jitter: 2

loss:
  adversarial: 0.2
  discriminator: auto
  terms:
    position: {_target_: gpa.losses.position.Position, weight: 8.0, on_pairs: 1.0}
    # Tone needs pairs, so it is off where loss.perceptual is.
    tone: {_target_: gpa.losses.histogram.HistogramLoss, weight: "${times:0.3,${loss.perceptual}}"}
    structure: {_target_: gpa.losses.ssim.SsimLoss, weight: 0.0}  # it raises SSIM, and greys the pictures
    detail: {_target_: gpa.losses.projected.DetailAdversarial, weight: "${times:0.6,${loss.adversarial}}"}

trainer:
  optimiser: muon
  muon_learning_rate: ${scale.muon_learning_rate}
  schedule: linear
  decay_share: 0.3
