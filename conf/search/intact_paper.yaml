# @package _global_
# The ranges of Lee's thesis, section 2.2.4. Its learning rates are for its SGD and its amplitude.
defaults:
  - override /experiment: intact_paper
  - _self_

hydra:
  sweeper:
    params:
      model.estimator.net.repeats: int(interval(1, 4))
      model.estimator.net.kernel: choice(3, 5, 7, 9, 11, 15, 25)
      model.optimizer.learning_rate: tag(log, interval(1e-10, 1e-4))
      model.optimizer.momentum: interval(0.8, 0.95)
      model.optimizer.weight_decay: tag(log, interval(1e-10, 1e-2))
