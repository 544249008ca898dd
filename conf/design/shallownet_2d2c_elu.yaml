# @package model
defaults: [_2d2c, _shallownet, _self_]

estimator:
  net:
    kernels: [9, 5, 3]
    activation: elu
