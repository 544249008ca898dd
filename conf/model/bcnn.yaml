# @package _global_
# Lee's thesis, chapter 4. by_size takes the compact value, then the paper's.
defaults: [_optimizer, _self_]

model:
  _target_: mrsbench.methods.lee.bcnn.training.BcnnMethod
  name: bcnn
  estimator:
    net:
      stem_width: 32
      stem_kernel: ${by_size:31,15}
      stem_stride: ${by_size:16,2}
      widths: ${by_size:[32],[32,64,64,128,128,256,256,512]}
      strides: ${by_size:[2],[1,1,1,1,1,1,1,1]}
      first_kernel: ${by_size:3,15}
      kernel: ${by_size:3,7}
      hidden: ${by_size:128,null}
      dropout: ${by_size:0.1,0.2}
    mc_samples: ${by_size:20,50}
    input_scaling: per_point # or dropout in the tall peaks would drown the weak ones
    target_scaling: per_point

trainer:
  max_epochs: 24
