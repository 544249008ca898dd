# Later entries win: a model sets its batch size and epochs, and an experiment overrides both.
defaults:
  - _self_
  - data: rat94t
  - trainer: default
  - callbacks: default
  - logger: csv
  - model: bcnn
  - weighting: null
  - experiment: null
  - debug: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
size: compact # or paper

hydra:
  output_subdir: null
  run:
    dir: outputs/${model.name}_${data.name}/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S}
