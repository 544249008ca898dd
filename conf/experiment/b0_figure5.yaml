# @package _global_
# Maruyama's Figure 5: ever more generated spectra. Two of its bars are in Table 2.
defaults:
  - override /data: b0_3t
  - override /model: b0_analysis
  - _self_

model:
  # As in the paper: the plain MSE of the spectrum, and generated spectra as they come.
  estimator: {target_scaling: zero_centre}
  generated_residuals: false
  compare:
    - {mix: {reference: true}, paper_mse: 0.0109}
    - {mix: {reference: true, generated: 100}}
    - {mix: {reference: true, generated: 1000}, paper_mse: 0.0073}
    - {mix: {reference: true, generated: 10000}}
