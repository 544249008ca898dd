# @package model
defaults: [_1d, _inception, _self_]

estimator:
  net:
    widths: [96, 128, 256]
    kernels: [9, 7, 5, 3, 1]
    pool_branch: true
    reducer_width: 50
    activation: relu
    dropout: ${by_size:0,0.8}
