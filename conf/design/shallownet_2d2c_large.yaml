# @package model
defaults: [_2d2c, _shallownet, _self_]

estimator:
  net:
    kernels: [11, 9, 5]
