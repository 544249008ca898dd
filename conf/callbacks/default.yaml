checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: ${hydra:runtime.output_dir}/checkpoints
  filename: last
  enable_version_counter: false
  save_on_train_epoch_end: true
progress:
  _target_: mrsbench.training.callbacks.Progress
  refresh_rate: 16
preview:
  _target_: mrsbench.training.callbacks.Preview
  every_n_epochs: 10 # scores also come more often at first, and at the end; 0: never
