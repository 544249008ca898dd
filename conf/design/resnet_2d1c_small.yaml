# @package model
defaults: [_2d1c, _resnet, _self_]

estimator:
  net:
    inner_widths: [32, 64]
    outer_widths: [128, 256]
    kernels: ${by_size:[[3],[3]],[[3,3,3],[3,3,3]]}
