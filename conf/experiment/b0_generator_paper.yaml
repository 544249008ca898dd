# @package _global_
# Maruyama's sections 2.3 and 2.8.
defaults:
  - override /data: b0_3t
  - override /model: b0_generator
  - _self_

size: paper
data: {batch_size: 16, epoch_size: null, validation_size: 32, test_size: 33}
model:
  augment: false
  optimizer: {name: adam, learning_rate: 1e-4, weight_decay: 0, schedule: constant}
trainer:
  max_epochs: 500
