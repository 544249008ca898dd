# @package model
defaults: [_2d1c, _deepnet, _self_]

estimator:
  net:
    kernels: [13, 11, 9, 7, 5, 3]
