defaults:
  - _self_
  - data: trained
