# @package _global_
defaults:
  - fid_unet_paper
  - override /mapping: fid_to_spectrum
  - _self_

model:
  optimizer: {learning_rate: 0.0162, momentum: 0.9284, weight_decay: 0.2412e-8}
