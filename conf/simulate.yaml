defaults:
  - _self_
  - data: human3t

count: null # separate spectra
shape: null # or the voxels of an MRSI volume, as in [32,32,16]
seed: 0
