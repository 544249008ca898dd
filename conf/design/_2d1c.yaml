defaults: [_2d2c, _self_]

estimator: {input: spectrogram_1c}
