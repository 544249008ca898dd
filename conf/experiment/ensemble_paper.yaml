# @package _global_
# Stopping early could end the run before the stacker's turn. To follow the paper in that too, train
# the members on their own, and give them as model.members with callbacks=early_stopping.
defaults:
  - _rizzo
  - override /data: slaser3t
  - override /model: ensemble
