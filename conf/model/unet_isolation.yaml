# @package _global_
# Rizzo's U-Nets, which predict each metabolite's spectrum. The layers are in conf/design.
defaults:
  - _optimizer
  - /design: unet_1d_hp
  - _self_

model:
  _target_: mrsbench.methods.rizzo.unet_isolation.training.UNetIsolationMethod
  name: unet_isolation

data:
  batch_size: 64
trainer:
  max_epochs: 6
