# @package model
defaults: [_1d, _deepnet, _self_]
