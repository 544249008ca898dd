# @package _global_
# For the compact net, which all targets share. The thesis's ranges are in isolation_paper.yaml.
defaults:
  - override /model: isolation
  - _self_

hydra:
  sweeper:
    params:
      model.estimator.shared_net.kernels.0: int(interval(9, 63))
      model.estimator.shared_net.kernels.1: int(interval(3, 15))
      model.estimator.shared_net.widths.0: int(interval(8, 100))
      model.estimator.shared_net.widths.1: int(interval(8, 100))
      model.estimator.shared_net.neurons: choice(64, 128, 256, 512)
      model.estimator.shared_net.rank: int(interval(4, 12))
      model.optimizer.learning_rate: tag(log, interval(1e-4, 3e-2))
