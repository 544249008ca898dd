# @package model
defaults: [_1d, _resnet, _self_]

# The compact size keeps what sets it apart from resnet_1d_hp: narrow units and a wide dense layer.
estimator:
  net:
    inner_widths: ${by_size:[8,8,8],[32,64,128]}
    hidden: 400
