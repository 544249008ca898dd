# @package model
defaults: [_2d2c, _inception, _self_]

estimator:
  net:
    factorised: true
