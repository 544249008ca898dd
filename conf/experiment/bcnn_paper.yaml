# @package _global_
# Lee's thesis, sections 4.2.2 and 4.2.3.
defaults:
  - override /data: human3t
  - override /model: bcnn
  - override /callbacks: early_stopping
  - _self_

size: paper
data:
  batch_size: 256
  train_size: 80000
  epoch_size: null
  validation_size: 10000
  test_size: 10000
  protocol:
    snr: {range: [7, 20], peaks: [tNAA]}
model:
  estimator: {input_scaling: byte_zero_centre, target_scaling: byte_zero_centre}
  optimizer:
    {name: rmsprop, learning_rate: 7.524e-4, weight_decay: 9.393e-5, schedule: step, drop_epochs: 10, drop_factor: 0.9}
trainer:
  max_epochs: 2000
callbacks:
  early_stopping: {patience: 50}
