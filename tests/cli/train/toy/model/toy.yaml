# @package _global_
defaults: [_optimizer, _self_]

model:
  _target_: toy_method.ToyMethod
  name: toy
  estimator: {width: 8}
  offset: 0.0
  fault: none
  fault_step: 0
  spared_runs: []
  reports: false

data:
  batch_size: 8
  epoch_size: 32
  validation_size: 8
  calibration_size: 24
  test_size: 24

trainer:
  max_epochs: 3
  log_every_n_steps: 1
