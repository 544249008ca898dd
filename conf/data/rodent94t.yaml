defaults:
  - _simulated
  - protocol: rodent94t
  - _self_
