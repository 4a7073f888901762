# @package _global_
# Each job of a sweep is a SLURM job. Before its time limit, or when pre-empted, it saves and is queued again.
# Set your own with hydra.launcher.partition=..., hydra.launcher.timeout_min=... and so on.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 1440
    signal_delay_s: 300  # to finish the step and save
    max_num_timeout: 100
    gpus_per_node: ${trainer.devices}
    cpus_per_task: 8
    mem_gb: 64
    setup: [export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK]  # srun of SLURM 22.05 to 23.02 does not inherit it
