# @package model
defaults: [_2d2c, _shallownet, _self_]
