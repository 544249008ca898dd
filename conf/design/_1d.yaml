# by_size takes the compact value, then the paper's.
estimator:
  input: joined
  net:
    stem_bins: ${by_size:64,null}
    max_width: ${by_size:32,null}
optimizer:
  learning_rate: ${by_size:4e-3,2e-4}
