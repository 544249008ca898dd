# @package model
estimator:
  net:
    levels: ${by_size:[[32,32],[32,32],[32,32]],[[32,64],[64,128],[128,256],[256,512]]}
    stem_stride: ${by_size:32,1}
  shared: ${by_size:true,false}
  point_gains: ${by_size:true,false}
  relative: false # true: multiply each output by the metabolite's known spectrum
  width_factors: {}
optimizer:
  learning_rate: ${by_size:1e-2,1e-3}
