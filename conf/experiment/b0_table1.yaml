# @package _global_
# Maruyama's Table 1: one step against two, and the grid of patches.
defaults:
  - override /data: b0_3t
  - override /model: b0_generator
  - _self_

model:
  compare:
    - {steps: 1, patches: 1, paper_mse: 0.0252}
    - {steps: 2, patches: 1, paper_mse: 0.0215}
    - {steps: 2, patches: 2, paper_mse: 0.0209}
    - {steps: 2, patches: 4, paper_mse: 0.0205}
    - {steps: 2, patches: 8, paper_mse: 0.0220}
