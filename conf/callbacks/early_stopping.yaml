defaults: [default, _self_]

early_stopping:
  _target_: mrsbench.training.stopping.EarlyStopping
  monitor: val/loss
  patience: 50
  keep_best: true # save and test the weights of the best epoch, and not of the last
