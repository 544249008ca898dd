# @package model
defaults: [_1d, _resnet, _self_]

estimator:
  net:
    stem_widths: ${by_size:[],[15,40]}
    inner_widths: [90, 150, 140]
    outer_widths: [150, 230, 600]
    hidden: ${by_size:128,110}
    dropout: ${by_size:0,0.25}
optimizer:
  learning_rate: ${by_size:4e-3,3.2e-4}
