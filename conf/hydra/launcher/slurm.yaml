# Nodes, tasks and GPUs follow from trainer=, so that they cannot disagree with it.
defaults: [submitit_slurm, _self_]

name: mrsbench
nodes: ${trainer.num_nodes}
tasks_per_node: ${devices_per_node:}
gpus_per_node: ${gpus_per_node:}
cpus_per_task: 4
# Of a node. Each task of the paper's BCNN holds 2.2 GB of weights, and several times as much while
# it reads or writes a checkpoint.
mem_gb: ${for_each_task:32}
timeout_min: 720
max_num_timeout: 20 # requeues at the time limit
array_parallelism: 8
additional_parameters: {requeue: true}
