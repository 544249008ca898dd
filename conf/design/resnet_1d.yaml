# @package model
defaults: [_1d, _resnet, _self_]
