# @package model
defaults: [_2d1c, _deepnet, _self_]
