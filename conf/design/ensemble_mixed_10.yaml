# @package _global_
defaults: [ensemble_mixed_2, _self_]

model: {copies: 5}
trainer: {max_epochs: 3}
