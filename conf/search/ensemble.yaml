# @package _global_
# The stacker's search. Give trained members as model.members, or every trial trains its own.
defaults:
  - override /model: ensemble
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(1e-4, 2e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-4, 1e-1))
      model.estimator.hidden: choice([32], [128,64], [256,128], [1000,500])
