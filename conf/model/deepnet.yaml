# @package _global_
# Rizzo's deep, plain networks. The layers are in conf/design.
defaults:
  - _optimizer
  - /design: deepnet_1d_hp
  - _self_

model:
  _target_: mrsbench.methods.rizzo.regression.training.DeepNetMethod
  name: deepnet

data:
  batch_size: 64
trainer:
  max_epochs: 6
