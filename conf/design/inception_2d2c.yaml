# @package model
defaults: [_2d2c, _inception, _self_]
