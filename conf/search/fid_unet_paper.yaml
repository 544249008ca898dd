# @package _global_
# The ranges of Lee, Lee and Kim's study of truncated FIDs.
defaults:
  - override /experiment: fid_unet_paper
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(1e-5, 1))
      model.optimizer.momentum: interval(0.8, 0.99)
      model.optimizer.weight_decay: tag(log, interval(1e-10, 1e-1))
      model.estimator.filters: int(interval(32, 128))
