# @package _global_
# For the compact net: the depths and kernels of intact_paper.yaml, with rates that suit AdamW.
defaults:
  - override /model: intact
  - _self_

hydra:
  sweeper:
    params:
      model.estimator.net.repeats: int(interval(1, 4))
      model.estimator.net.kernel: choice(3, 5, 7, 9, 11, 15, 25)
      model.optimizer.learning_rate: tag(log, interval(1e-4, 3e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-4, 1e-1))
