# @package _global_
# Our own ranges, as the paper reports no search. The batch size, the stride, the nodes and the
# recorruption are left out, since each changes what the validation loss measures.
defaults:
  - override /data: mrsi3t
  - override /model: superfit
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(3e-4, 1e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-4, 1))
      model.estimator.baseline_detail_gain: tag(log, interval(0.03, 1))
      model.estimator.metabolite_encoder.kernel: choice(7, 13, 21)
      model.estimator.metabolite_encoder.convolutions: choice(1, 2, 4)
      model.estimator.metabolite_encoder.leaky_slope: interval(0, 0.7)
