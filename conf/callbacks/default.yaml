checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: ${hydra:runtime.output_dir}/checkpoints
  filename: last
  enable_version_counter: false
progress:
  _target_: lightning.pytorch.callbacks.TQDMProgressBar
  refresh_rate: 16
