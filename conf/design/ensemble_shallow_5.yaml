# @package _global_
defaults:
  - shallownet_2d2c_hp@model.designs.shallownet
  - _self_

model: {copies: 5}
trainer: {max_epochs: 5}
