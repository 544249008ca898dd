# @package _global_
# Maruyama's Table 2, and two rows for spectra summed by physics, which it lacks.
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
    - {mix: {simulated: 109}, paper_mse: 0.1055}
    - {mix: {generated: 109}, paper_mse: 0.0364}
    - {mix: {physics: 109}}
    - {mix: {reference: true, simulated: 1000}, paper_mse: 0.0092}
    - {mix: {reference: true, generated: 1000}, paper_mse: 0.0073}
    - {mix: {reference: true, physics: 1000}}
