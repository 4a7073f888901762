# A class of your own above attention.full_size: attention.layer._target_=package.Class
kind: custom
layer:
  _target_: null
