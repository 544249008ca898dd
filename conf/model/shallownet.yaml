# @package _global_
# Rizzo's shallow spectrogram networks. The layers are in conf/design.
defaults:
  - _optimizer
  - /design: shallownet_2d2c_hp
  - _self_

model:
  _target_: mrsbench.methods.rizzo.regression.training.ShallowNetMethod
  name: shallownet

data:
  batch_size: 64
trainer:
  max_epochs: 6
