# @package _global_
# Trial 0, with a validation loss of 0.469338.
defaults:
- override /data: hdf5
- override /model: bcnn
- _self_
data:
  epoch_size: 16
  validation_size: 8
  calibration_size: 8
  test_size: 8
  path: set.h5
model:
  optimizer:
    learning_rate: 0.00047365242566488997
    weight_decay: 2.7832196444540507e-06
  estimator:
    net:
      stem_width: 2
      widths:
      - 2
      hidden: 4
      dropout: 0.5
trainer:
  max_epochs: 1
