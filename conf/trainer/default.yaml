# Arguments of Lightning's Trainer. Add any other with +, as in +trainer.gradient_clip_val=1.
default_root_dir: ${hydra:runtime.output_dir}
accelerator: auto # a CUDA GPU if one works, else the CPU
devices: 1
num_nodes: 1
strategy: auto
sync_batchnorm: false
max_epochs: 10
max_steps: -1
precision: 32-true # or bf16-mixed, 16-mixed
log_every_n_steps: 50
num_sanity_val_steps: 0
enable_model_summary: false
# Our sampler gives each rank its own batches.
use_distributed_sampler: false
