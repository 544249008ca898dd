# @package model.estimator
mapping: fid_to_spectrum
filters: ${by_size:64,117} # the paper's Table 3
