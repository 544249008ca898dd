# @package model
# Inferred, to complete the paper's count.
defaults: [_2d2c, _shallownet, _self_]

estimator:
  net:
    activation: elu
