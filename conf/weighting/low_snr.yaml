# @package _global_
defaults: [_weighted, _self_]

data:
  weighting: {low_snr: true}
