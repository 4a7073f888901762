kind: vgg
# LPIPS alone loses the attention. On pairs, more of the pyramid would blur.
pixels: 0.8
pixels_on_affine: 2.0
