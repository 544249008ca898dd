# @package _global_
# Rizzo's section 2.5. The design names the members to train, and sets the epochs.
defaults:
  - _optimizer
  - _self_
  - /design: ensemble_mixed_2

model:
  _target_: mrsbench.methods.rizzo.ensemble.training.EnsembleMethod
  name: ensemble
  members: [] # saved runs, in place of the design's members
  copies: 1
  stacking_share: 0.15
  estimator:
    hidden: ${by_size:[128,64],[1000,500]} # null: the plain average
  optimizer:
    learning_rate: ${by_size:2e-3,2e-4}

data:
  batch_size: 64
