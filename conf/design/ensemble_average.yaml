# @package _global_
# The control: the members of ensemble_mixed_2, with no stacker.
defaults: [ensemble_mixed_2, _self_]

model:
  estimator: {hidden: null}
