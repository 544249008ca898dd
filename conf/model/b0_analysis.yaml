# @package _global_
# Maruyama's sections 2.5 and 2.6.
defaults:
  - _optimizer
  - _b0_generator@model.generator
  - _self_
  - override /data: b0_3t

model:
  _target_: mrsbench.methods.b0.analysis.training.AnalysisMethod
  name: b0_analysis
  estimator:
    net:
      widths: ${by_size:[8,8,16,16],[8,16,32,32]}
      hidden: ${by_size:[128,64],[100,73]}
    input_scaling: standard
    target_scaling: per_point
  mix: {reference: true, simulated: 0, generated: 1000, physics: 0}
  generated_residuals: true # add noise and baselines like the pairs' to generated spectra
  generator_run: null # a run of b0_generator; null: train one first
  generator:
    accelerator: ${trainer.accelerator}
    epochs: ${trainer.max_epochs}
    epoch_size: ${data.epoch_size}
    batch_size: ${data.batch_size}
  compare: [] # further mixes to train and score, as in experiment=b0_table2
  phantom: null # as in experiment=b0_phantom

trainer:
  max_epochs: 15
