# @package _global_
# The paper names no ranges, so these are ours.
defaults:
  - override /model: b0_generator
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(1e-4, 5e-3))
      model.optimizer.weight_decay: tag(log, interval(1e-3, 1))
      model.estimator.patches: choice(1, 2, 4, 8)
      model.estimator.net.hidden: choice(32, 64, 128, 256)
      model.steps: choice(1, 2)
      model.first_step_share: interval(0.05, 0.5)
