_target_: lightning.Trainer
default_root_dir: ${hydra:runtime.output_dir}
accelerator: auto
devices: 1
max_epochs: 10
max_steps: -1
precision: 32-true
num_sanity_val_steps: 0
enable_model_summary: false
# Our sampler gives each rank its own batches.
use_distributed_sampler: false
