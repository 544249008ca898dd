# @package _global_
# Maruyama's sections 2.3, 2.6 and 2.8. An epoch is the 109 pairs and 1,000 generated spectra.
defaults:
  - override /data: b0_3t
  - override /model: b0_analysis
  - _self_

size: paper
data: {batch_size: 4, epoch_size: 1109, validation_size: 32, test_size: 33}
model:
  estimator: {input_scaling: min_max, target_scaling: min_max}
  optimizer: {name: adam, learning_rate: 1e-4, weight_decay: 0, schedule: constant}
  generated_residuals: false
  generator:
    augment: false
    epochs: 500
    epoch_size: null
    batch_size: 16
    optimizer: {name: adam, learning_rate: 1e-4, weight_decay: 0, schedule: constant}
trainer:
  max_epochs: 100
