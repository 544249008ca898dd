# @package _global_
defaults:
  - override /model: posterior
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(3e-4, 1e-2))
      model.estimator.net.width: choice(128, 192, 256, 384)
      model.estimator.net.blocks: range(1, 5)
      model.estimator.components: range(96, 288, 32)
