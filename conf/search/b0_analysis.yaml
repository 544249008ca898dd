# @package _global_
# The paper names no ranges, so these are ours. With model.generator_run, trials share a generator.
defaults:
  - override /model: b0_analysis
  - _self_

hydra:
  sweeper:
    params:
      model.optimizer.learning_rate: tag(log, interval(3e-4, 1e-2))
      model.optimizer.weight_decay: tag(log, interval(1e-3, 1))
      model.mix.simulated: choice(0, 1000)
      model.mix.generated: choice(0, 100, 1000, 10000)
      model.mix.physics: choice(0, 1000)
