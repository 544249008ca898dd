# @package model.estimator
mapping: spectrum_to_spectrum
filters: ${by_size:64,59} # the paper's Table 3
