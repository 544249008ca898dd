estimator:
  net:
    family: resnet
    stem_widths: ${by_size:[],[8,16]}
    inner_widths: [32, 64, 128]
    outer_widths: [128, 256, 512]
    kernels: ${by_size:[[3],[3],[3]],[[3,3,3],[3,3,3],[3,3,3]]}
    hidden: ${by_size:128,400}
    dropout: ${by_size:0,0.3}
