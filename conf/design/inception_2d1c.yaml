# @package model
# Inferred: the paper names this design, but not its layers.
defaults: [_2d1c, _inception, _self_]
