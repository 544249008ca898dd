estimator:
  net:
    family: shallownet
    widths: [50, 100, 150]
    kernels: [3, 3, 3]
    dropouts: ${by_size:[0,0,0],[0,0.1,0.15]}
    repeats: 1
    activation: relu
    output_norm: false
