defaults: [default, _self_]

accelerator: gpu
devices: auto # GPUs on each node
strategy: ddp
sync_batchnorm: true
