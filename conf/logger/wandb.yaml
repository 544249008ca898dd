defaults: [csv, _self_]

wandb:
  _target_: mrsbench.training.tracking.Wandb
  folder: ${hydra:runtime.output_dir}
  sweep_dir: ${hydra:sweep.dir}
  project: mrsbench
  entity: null
  group: null # null: the name of the sweep's folder
  offline: false
