tensorboard:
  _target_: mrsbench.training.tracking.TensorBoard
  save_dir: ${hydra:runtime.output_dir}
  name: ""
  version: tensorboard
  default_hp_metric: false
