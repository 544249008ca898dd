# @package _global_
# For the compact net: the filters of fid_unet_paper.yaml, with rates that suit AdamW.
defaults:
  - override /data: rat94t_truncated
  - override /model: fid_unet
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(1e-3, 3e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-4, 1e-1))
      model.estimator.filters: int(interval(32, 128))
