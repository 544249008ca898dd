# @package _global_
# Lee's thesis, chapter 3. by_size takes the compact value, then the paper's.
defaults: [_optimizer, _isolation_nets, _self_]

model:
  _target_: mrsbench.methods.lee.isolation.training.IsolationMethod
  name: isolation
  estimator:
    targets: null # null: all, with Cr and PCr as tCr
    shared: ${by_size:true,false} # shared_net for all targets, or one of nets for each
    shared_net: {kernels: [31, 3], widths: [32, 32], neurons: 128, repeats: 1, stem_stride: 8, rank: 6}
    input_scaling: standard
    target_scaling: per_point
    error_bins: [30, 20, 20] # SNR, linewidth, signal-to-background ratio
  error_table_multiple: 20 # times data.calibration_size: 81,920 spectra for the thesis's 80,000
  learning_rates: {} # by target, in place of optimizer.learning_rate
  parts: [] # runs to join, with no training
  optimizer:
    learning_rate: ${by_size:1e-2,1e-3}

data:
  batch_size: ${by_size:32,128}

trainer:
  max_epochs: 8
