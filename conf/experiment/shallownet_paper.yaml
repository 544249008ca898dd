# @package _global_
defaults:
  - _rizzo
  - override /data: slaser3t
  - override /model: shallownet
  - override /callbacks: early_stopping
  - _self_

callbacks:
  early_stopping: {patience: 10}
