estimator:
  net:
    family: inception
    widths: [25, 50, 75]
    kernels: [9, 7, 5, 3]
    pool_branch: false
    reducer_width: null
    factorised: false
    activation: elu
    dropout: 0
