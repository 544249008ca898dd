# @package model
# Inferred, to complete the paper's count.
defaults: [_2d1c, _resnet, _self_]

estimator:
  net:
    inner_widths: [32]
    outer_widths: [128]
    kernels: ${by_size:[[3]],[[3,3,3]]}
