# @package _global_
# Lee, Lee and Kim's U-Nets for truncated FIDs. by_size takes the compact value, then the paper's.
defaults:
  - _optimizer
  - /mapping: spectrum_to_spectrum
  - _self_

model:
  _target_: mrsbench.methods.truncated.training.FidUnetMethod
  name: fid_unet
  estimator:
    net:
      # In multiples of `filters`, which the mapping sets.
      levels: ${by_size:[[1,1],[1,1],[1,1]],[[1,2],[2,4],[4,8],[8,16]]}
      stem_stride: ${by_size:32,1}
      convolutions: ${by_size:1,2}
    consistency_weight: 10
  optimizer:
    learning_rate: ${by_size:1e-2,1e-3}

data:
  batch_size: 64

trainer:
  max_epochs: 10
