# @package _global_
# Maruyama's Figure 5: ever more generated spectra. Two of its bars are in Table 2.
defaults:
  - override /data: b0_3t
  - override /model: b0_analysis
  - _self_

model:
  compare:
    - {mix: {reference: true}, paper_mse: 0.0109}
    - {mix: {reference: true, generated: 100}}
    - {mix: {reference: true, generated: 1000}, paper_mse: 0.0073}
    - {mix: {reference: true, generated: 10000}}
