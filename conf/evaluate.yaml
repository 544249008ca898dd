defaults:
  - _self_
  - data: trained
  - study: null
