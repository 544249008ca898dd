# @package model.estimator
mapping: fid_to_fid
filters: ${by_size:64,33} # the paper's Table 3
