# @package _global_
# Rizzo's residual networks. The layers are in conf/design.
defaults:
  - _optimizer
  - /design: resnet_1d_hp
  - _self_

model:
  _target_: mrsbench.methods.rizzo.regression.training.ResNetMethod
  name: resnet

data:
  batch_size: 64
trainer:
  max_epochs: 6
