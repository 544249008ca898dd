# @package _global_
# Rizzo's inception networks. The layers are in conf/design.
defaults:
  - _optimizer
  - /design: inception_2d2c
  - _self_

model:
  _target_: mrsbench.methods.rizzo.regression.training.InceptionMethod
  name: inception

data:
  batch_size: 64
trainer:
  max_epochs: 6
