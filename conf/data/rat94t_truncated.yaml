defaults:
  - _simulated
  - protocol: rat94t_truncated
  - _self_

# Smaller than usual, since restoration is judged by fitting each of these spectra.
validation_size: 512
calibration_size: 512
test_size: 1024
