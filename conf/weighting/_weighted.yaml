# @package _global_
# Rizzo's section 2.4 adds 5000 spectra to 20,000. It gives the edges only in a figure.
data:
  _target_: mrsbench.training.data.weighted.WeightedData
  weighting: {share: 0.2, extremes: [], low_snr: false, edge: 0.2}
