defaults:
  - _simulated
  - protocol: slaser3t
  - _self_
