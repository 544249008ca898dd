defaults:
  - _simulated
  - protocol: invivo3t
  - _self_
