# @package _global_
defaults:
  - fid_unet_paper
  - override /mapping: fid_to_fid
  - _self_

model:
  optimizer: {learning_rate: 0.0016, momentum: 0.9893, weight_decay: 34.255e-8}
