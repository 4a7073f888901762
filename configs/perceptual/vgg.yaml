kind: vgg
