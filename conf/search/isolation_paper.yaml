# @package _global_
# The ranges of Lee's thesis, section 3.2.6, for one target. The last kernel can only be 3.
defaults:
  - override /experiment: isolation_paper
  - _self_

model:
  estimator:
    targets: NAA
    # Serving one target, shared_net is that target's net under keys that do not name it.
    shared: true
    shared_net:
      kernels: [3, 3, 3, 3, 3, 3, 3, 3, 3]
      widths: [1, 1, 1, 1, 1, 1, 1, 1, 1]
      repeats: 2
      stem_stride: 1
      rank: null
trainer:
  max_epochs: 3

hydra:
  sweeper:
    defaults_first: false # shared_net above is only a frame for the drawn values
    params:
      model.estimator.shared_net.kernels.0: int(interval(3, 654))
      model.estimator.shared_net.kernels.1: int(interval(3, 327))
      model.estimator.shared_net.kernels.2: int(interval(3, 164))
      model.estimator.shared_net.kernels.3: int(interval(3, 82))
      model.estimator.shared_net.kernels.4: int(interval(3, 41))
      model.estimator.shared_net.kernels.5: int(interval(3, 20))
      model.estimator.shared_net.kernels.6: int(interval(3, 10))
      model.estimator.shared_net.kernels.7: int(interval(3, 5))
      model.estimator.shared_net.widths.0: int(interval(1, 100))
      model.estimator.shared_net.widths.1: int(interval(1, 100))
      model.estimator.shared_net.widths.2: int(interval(1, 100))
      model.estimator.shared_net.widths.3: int(interval(1, 100))
      model.estimator.shared_net.widths.4: int(interval(1, 100))
      model.estimator.shared_net.widths.5: int(interval(1, 100))
      model.estimator.shared_net.widths.6: int(interval(1, 100))
      model.estimator.shared_net.widths.7: int(interval(1, 100))
      model.estimator.shared_net.widths.8: int(interval(1, 100))
      model.estimator.shared_net.neurons: int(interval(1308, 6540))
      model.optimizer.learning_rate: tag(log, interval(1e-5, 1e-2))
