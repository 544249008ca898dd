defaults: [_1d, _self_]

estimator:
  input: spectrogram_2c
  net:
    stem_stride: ${by_size:[16,4],null} # time, frequency
    shortest: ${by_size:32,1}
