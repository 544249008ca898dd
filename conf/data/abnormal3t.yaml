defaults:
  - _simulated
  - protocol: abnormal3t
  - _self_
