# @package _global_
# Lee's thesis, chapter 2. by_size takes the compact value, then the paper's.
defaults: [_optimizer, _self_]

model:
  _target_: mrsbench.methods.lee.intact.training.IntactMethod
  name: intact
  estimator:
    net:
      blocks: ${by_size:2,3}
      repeats: ${by_size:1,4}
      width: ${by_size:32,64} # the first block has width / sqrt(repeats) filters
      kernel: ${by_size:3,15}
      stem_kernel: ${by_size:31,null}
      stem_stride: ${by_size:16,1}
      pool_stride: ${by_size:2,1}
      hidden: ${by_size:128,null}
    input_scaling: standard
    target_scaling: per_point
    amplitude: 1

trainer:
  max_epochs: 16
