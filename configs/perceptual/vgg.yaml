kind: vgg
# LPIPS alone loses the attention. On pairs, more of the pyramid would blur.
pixels: 0.6
pixels_on_affine: 1.5
