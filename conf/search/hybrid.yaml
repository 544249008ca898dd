# @package _global_
defaults:
  - override /model: hybrid
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(3e-4, 1e-2))
      model.estimator.net.width: choice(64, 128, 256)
      model.estimator.net.blocks: range(1, 5)
