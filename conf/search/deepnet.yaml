# @package _global_
# Rizzo's own ranges are in a supplement that we lack, so these are ours.
defaults:
  - override /model: deepnet
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(1e-4, 2e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-4, 1e-1))
      model.estimator.net.max_width: choice(16, 32, 64, 128)
      model.estimator.net.hidden: choice(64, 128, 256, 512, 1024)
      model.estimator.net.dropout: interval(0, 0.4)
