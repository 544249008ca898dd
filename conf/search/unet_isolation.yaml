# @package _global_
# Rizzo's own ranges are in a supplement that we lack, so these are ours.
defaults:
  - override /model: unet_isolation
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(1e-4, 2e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-4, 1e-1))
      model.estimator.net.levels: choice([[16,16]], [[32,32],[32,32]], [[32,32],[32,32],[32,32]], [[64,64],[64,64]])
      model.estimator.net.stem_stride: choice(8, 16, 32)
