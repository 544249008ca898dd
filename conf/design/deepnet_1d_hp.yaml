# @package model
defaults: [_1d, _deepnet, _self_]

estimator:
  net:
    widths: ${by_size:[32,32,32,32,32,32],[15,40,90,150,160,280]}
    hidden: ${by_size:256,780}
    dropout: ${by_size:0,0.3}
optimizer:
  learning_rate: ${by_size:4e-3,3.3e-3}
