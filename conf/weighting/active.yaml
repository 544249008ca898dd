# @package _global_
# After each epoch, the spectra on which the model does worst join the training.
data:
  _target_: mrsbench.training.data.weighted.ActiveData
  weighting: {share: 0.2, candidates: 1024, kept: 128}

callbacks:
  active_learning:
    _target_: mrsbench.training.data.weighted.ActiveLearning
