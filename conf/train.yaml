# Later entries win: a model sets its batch size and epochs, and an experiment overrides both.
defaults:
  - _self_
  - data: rat94t
  - trainer: default
  - callbacks: default
  - logger: default
  - model: bcnn
  - weighting: null
  - experiment: null
  - search: null
  - debug: null
  - override hydra/sweeper: mrsbench
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
size: compact # or paper
init_from: null # a run folder or model file whose weights to start from
compile: false
folds: null # with -m, cross-validate over this many folds
fold: null

hydra:
  output_subdir: null
  run:
    dir: outputs/${model.name}_${data.name}/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S}
