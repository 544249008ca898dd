format: 1
command: mrsbench train -m model=bcnn data=hdf5 data.path=set.h5 debug=smoke data.calibration_size=8
  data.test_size=8 '~logger' model.estimator.net.stem_width=2 'model.estimator.net.widths=[2]'
  model.estimator.net.hidden=4 search=bcnn hydra.sweeper.n_trials=1 hydra.sweep.dir=search
seed: 0
size: compact
init_from: null
compile: false
folds: null
fold: null
data:
  batch_size: 128
  epoch_size: 16
  validation_size: 8
  calibration_size: 8
  test_size: 8
  num_workers: 0
  _target_: mrsbench.training.data.hdf5.Hdf5Data
  name: hdf5
  path: set.h5
trainer:
  default_root_dir: search/0
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  sync_batchnorm: false
  max_epochs: 1
  max_steps: -1
  precision: 32-true
  log_every_n_steps: 50
  num_sanity_val_steps: 0
  enable_model_summary: false
  use_distributed_sampler: false
callbacks:
  checkpoint:
    _target_: lightning.pytorch.callbacks.ModelCheckpoint
    dirpath: search/0/checkpoints
    filename: last
    enable_version_counter: false
    save_on_train_epoch_end: true
  progress:
    _target_: mrsbench.training.callbacks.Progress
    refresh_rate: 16
  preview:
    _target_: mrsbench.training.callbacks.Preview
    every_n_epochs: 10
model:
  optimizer:
    name: adamw
    learning_rate: 0.00047365242566488997
    weight_decay: 2.7832196444540507e-06
    schedule: cosine
    drop_epochs: 10
    drop_factor: 0.9
    momentum: 0.9
  _target_: mrsbench.training.methods.bcnn.BcnnMethod
  name: bcnn
  estimator:
    net:
      stem_width: 2
      stem_kernel: 31
      stem_stride: 16
      widths:
      - 2
      strides:
      - 2
      first_kernel: 3
      kernel: 3
      hidden: 4
      dropout: 0.5
    mc_samples: 20
    input_scaling: standard
    target_scaling: per_point
versions:
  mrsbench: 0.1.0
  torch: 2.13.0+cpu
  lightning: 2.6.6
  hydra-core: 1.3.8
  numpy: 2.4.6
