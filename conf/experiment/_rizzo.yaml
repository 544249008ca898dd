# @package _global_
# Rizzo's sections 2.1 and 2.2.3.
size: paper
data: {batch_size: 50, train_size: 18000, epoch_size: null, validation_size: 2000, test_size: 2500}
model:
  optimizer: {name: adam, weight_decay: 0, schedule: constant}
trainer:
  max_epochs: 200
