# @package _global_
# Ridge regression on the spectrum: one solve on one epoch of spectra, at either size.
defaults: [_optimizer, _self_]

model:
  _target_: mrsbench.methods.linear.training.LinearMethod
  name: linear
  penalties: [1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1, 10] # validation chooses one
  optimizer:
    learning_rate: 1e-4 # only for fine-tuning with init_from

data:
  epoch_size: 65536
