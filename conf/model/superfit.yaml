# @package _global_
# Klein's section 2.2. by_size takes the compact value, then the paper's.
defaults: [_optimizer, _self_]

model:
  _target_: mrsbench.methods.superfit.training.SuperfitMethod
  name: superfit
  estimator:
    baseline_encoder:
      widths: ${by_size:[8],[32,64,128]}
      convolutions: ${by_size:1,4}
      kernel: 13
      stem_stride: ${by_size:4,1}
      hidden: [128]
      leaky_slope: 0.5
    metabolite_encoder:
      widths: ${by_size:[16],[32,64,128,128]}
      convolutions: ${by_size:1,4}
      kernel: 13
      stem_stride: ${by_size:4,1}
      hidden: [128, 64]
      leaky_slope: 0.5
    baseline_nodes: 32
    baseline_detail_gain: 0.3
    stride: ${by_size:4,1}
    prephase: true
    macromolecules: ${by_size:true,false}
  recorruption: 0.25
  optimizer:
    drop_growth_epochs: 0

trainer:
  max_epochs: 12
