defaults:
  - _simulated
  - protocol: human3t
  - _self_
