defaults:
  - _self_
  - data: human3t

count: ???
seed: 0
