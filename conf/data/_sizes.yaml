batch_size: 128
epoch_size: 16384 # spectra over all devices; null is one pass over a fixed set
validation_size: 1024
calibration_size: 4096
test_size: 4096
num_workers: 0
