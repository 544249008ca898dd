# @package _global_
# Lee's thesis, sections 3.2.4 and 3.2.6.
defaults:
  - override /data: rat94t
  - override /model: isolation
  - override /callbacks: early_stopping
  - _self_

size: paper
data:
  batch_size: 128
  train_size: 80000
  epoch_size: null
  validation_size: 10000
  test_size: 10000
model:
  estimator: {input_scaling: min_max, target_scaling: min_max}
  optimizer: {name: adam, weight_decay: 0, schedule: step, drop_epochs: 10, drop_factor: 0.9}
  learning_rates: # Table 3-2
    Ace: 0.007404
    ATP: 0.006661
    Ala: 0.006354
    Asc: 0.005434
    Asp: 0.006156
    Eth: 0.006247
    GABA: 0.007486
    Glc: 0.006746
    Glu: 0.006154
    Gln: 0.007347
    GPC: 0.006534
    GSH: 0.005054
    Gly: 0.006368
    Lac: 0.00644
    mI: 0.006057
    NAA: 0.005944
    NAAG: 0.006486
    PCh: 0.006901
    PE: 0.006891
    Pyr: 0.006836
    sI: 0.006479
    Ser: 0.006272
    Suc: 0.006261
    Tau: 0.006225
    Thr: 0.006129
    tCr: 0.006912
trainer:
  max_epochs: 2000
callbacks:
  early_stopping: {patience: 100}
