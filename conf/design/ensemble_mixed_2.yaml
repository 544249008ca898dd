# @package _global_
defaults:
  - shallownet_2d2c_hp@model.designs.shallownet
  - resnet_1d_hp@model.designs.resnet
  - _self_

trainer: {max_epochs: 7}
