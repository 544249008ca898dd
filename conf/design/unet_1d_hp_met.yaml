# @package model
# Inferred. The paper tunes each metabolite's net and does not print the results, so these factors
# are only a start: half the width for the metabolites that it calls well represented.
defaults: [unet_1d_hp, _self_]

estimator:
  net:
    levels: ${by_size:[[12,12]],[[32,64],[64,128],[128,256],[256,512]]}
  shared: false
  width_factors: {NAA: 0.5, tCr: 0.5, tCho: 0.5, mI: 0.5, Glu: 0.5, water: 0.5}
