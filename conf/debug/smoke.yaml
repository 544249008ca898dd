# @package _global_
# Any model on any data, end to end, in seconds.
data: {batch_size: 8, epoch_size: 16, validation_size: 8, calibration_size: 24, test_size: 24}
trainer: {max_epochs: 1}
