defaults: [_1d, _self_]

estimator:
  input: spectrogram_2c
  net:
    stem_bins: ${by_size:32,null}
    stem_frames: 4
    max_width: ${by_size:16,null}
