# @package _global_
defaults:
  - override /model: toy
  - _self_

hydra:
  sweeper:
    defaults_first: false
    params:
      model.offset: interval(0, 100)
      model.optimizer.learning_rate: tag(log, interval(1e-4, 1e-2))
      model.estimator.width: range(4, 17, 4)
      model.optimizer.name: choice(adam, sgd)
