# @package _global_
# The ranges of Lee's thesis, section 4.2.3. Its rates are for its RMSprop and its scaling.
defaults:
  - override /experiment: bcnn_paper
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(1e-5, 1e-3))
      model.optimizer.weight_decay: tag(log, interval(1e-6, 1e-3))
      model.estimator.net.dropout: choice(0.1, 0.2, 0.5)
      data.batch_size: choice(32, 64, 128, 256, 512)
