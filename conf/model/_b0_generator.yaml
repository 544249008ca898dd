# Maruyama's sections 2.2 and 2.3, for model=b0_generator and for the generator of b0_analysis.
defaults:
  - _optimizer@optimizer
  - _self_

estimator:
  net:
    pixels: ${by_size:16,128}
    slices: 4
    metabolite_widths: ${by_size:[8,16,16],[32,64,128]}
    hidden: ${by_size:64,1328}
    baseline_widths: ${by_size:[4,4,4],[32,64,94]}
  patches: 4 # a 4 by 4 grid of sub-regions
steps: 2 # 1: aim at the whole spectrum from the start
first_step_share: 0.2
augment: true
optimizer:
  learning_rate: 1e-3
