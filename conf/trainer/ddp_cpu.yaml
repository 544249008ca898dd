# For trying out distributed training. torch synchronises batch norm on GPUs only.
defaults: [default, _self_]

accelerator: cpu
devices: 2
strategy: ddp
