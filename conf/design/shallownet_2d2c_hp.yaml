# @package model
defaults: [_2d2c, _shallownet, _self_]

estimator:
  net:
    widths: [300, 100, 150]
    kernels: [7, 9, 5]
    dropouts: ${by_size:[0,0,0],[0,0.35,0.35]}
    activation: elu
    output_norm: ${by_size:false,true}
optimizer:
  learning_rate: ${by_size:4e-3,5.4e-3}
