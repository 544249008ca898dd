defaults:
  - _simulated
  - protocol: rat94t
  - _self_
