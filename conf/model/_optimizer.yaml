# @package model.optimizer
name: adamw # adamw, adam, rmsprop or sgd
learning_rate: 3e-3
weight_decay: 0.01
schedule: cosine # cosine, step or constant
drop_epochs: 10
drop_factor: 0.9
momentum: 0.9
