# @package _global_
defaults: [_weighted, _self_]

data:
  weighting: {extremes: [GABA]}
