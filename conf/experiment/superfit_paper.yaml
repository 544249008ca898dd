# @package _global_
# Klein's sections 2.1.3 and 2.2.4.
defaults:
  - override /data: mrsi3t
  - override /model: superfit
  - override /callbacks: early_stopping
  - _self_

size: paper
data: {batch_size: 64, train_size: 41745, epoch_size: null, validation_size: 8946, test_size: 10335}
model:
  estimator: {prephase: false, baseline_detail_gain: 1}
  recorruption: 0
  optimizer:
    name: sgd
    learning_rate: 1e-4
    momentum: 0.83
    weight_decay: 0.02 # the gradient of a penalty of 0.01 times the squared weights
    schedule: step
    drop_epochs: 25
    drop_growth_epochs: 50
    drop_factor: 0.5
trainer:
  max_epochs: 500
