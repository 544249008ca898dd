defaults:
  - _simulated
  - protocol: mrsi3t
  - _self_
