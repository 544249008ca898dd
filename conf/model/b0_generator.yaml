# @package _global_
defaults:
  - _b0_generator@model
  - _self_
  - override /data: b0_3t

model:
  _target_: mrsbench.methods.b0.generator.training.GeneratorMethod
  name: b0_generator
  compare: [] # further generators to train and score, as in experiment=b0_table1
  probe: {field_map: null, mask: null} # a map in Hz on which to measure linewidths too

trainer:
  max_epochs: 15
