defaults:
  - _simulated
  - protocol: clinical3t
  - _self_
