# @package _global_
# For the compact net: the dropouts and batches of bcnn_paper.yaml, with rates that suit AdamW.
defaults:
  - override /model: bcnn
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(5e-4, 2e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-4, 1e-1))
      model.estimator.net.dropout: choice(0.1, 0.2, 0.5)
      data.batch_size: choice(32, 64, 128, 256, 512)
