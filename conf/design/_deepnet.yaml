estimator:
  net:
    family: deepnet
    widths: ${by_size:[32,32,32,32,32,32],[8,16,32,64,128,256]}
    kernels: [3, 3, 3, 3, 3, 3]
    hidden: ${by_size:128,400}
    dropout: ${by_size:0,0.1}
