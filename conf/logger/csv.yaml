csv:
  _target_: mrsbench.training.tracking.CsvLogger
  folder: ${hydra:runtime.output_dir}/csv
