# @package _global_
# Lee's thesis, sections 2.2.3, 2.2.4 and 2.3.2.
defaults:
  - override /data: human3t
  - override /model: intact
  - _self_

size: paper
data:
  batch_size: 32
  train_size: 40000
  epoch_size: null
  validation_size: 5000
  test_size: 5000
model:
  # The learning rate belongs with the mean amplitude of the thesis's spectra.
  estimator: {input_scaling: zero_centre, target_scaling: zero_centre, amplitude: 2150.9}
  optimizer:
    {name: sgd, learning_rate: 3.0709e-8, momentum: 0.8024, weight_decay: 1.0291e-4, schedule: step, drop_epochs: 90, drop_factor: 0.1}
trainer:
  max_epochs: 100
