# Measured spectra. The protocol gives the grid and the metabolites that a model is built for.
defaults:
  - _sizes
  - protocol: invivo3t
  - _self_

_target_: mrsbench.training.data.scans.ScanData
name: scans
epoch_size: null
scans:
  path: ???
  truth: null # null: labelled by the fit
  water: null
  basis: null
  mask: null
  sequence: null
  te_ms: null
  frequency_mhz: null
  bandwidth_hz: null
  pulses: null
  species: null
