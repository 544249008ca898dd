# @package model.estimator
mapping: spectrum_to_spectrum
filters: ${by_size:48,59} # the paper's Table 3
