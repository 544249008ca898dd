# @package _global_
# Lee, Lee and Kim's study of truncated FIDs, with Table 3's values for spectrum to spectrum.
defaults:
  - override /data: rat94t_truncated
  - override /model: fid_unet
  - _self_

size: paper
data:
  batch_size: 16
  train_size: 40000
  epoch_size: null
  validation_size: 5000
  test_size: 5000
model:
  optimizer:
    {name: sgd, learning_rate: 0.2870, momentum: 0.8760, weight_decay: 5.9718e-8, schedule: step, drop_epochs: 40, drop_factor: 0.1}
trainer:
  max_epochs: 50
