# @package _global_
# For photos. The terms on pairs follow loss.perceptual, so they are off where that is.
perceptual:
  jitter: 2
loss:
  adversarial: 0.05
  discriminator: features
  terms:
    tone: {_target_: gpa.losses.contrast.Tone, weight: "${loss.perceptual}"}
    structure: {_target_: gpa.losses.contrast.Structure, weight: "${loss.perceptual}"}
