# Each rule declares its own threads, memory and run time. To name an account or a partition, add
# `--default-resources slurm_account=NAME slurm_partition=NAME` to the command.
executor: slurm
jobs: 100
# A shared file system can take a while to show a finished file.
latency-wait: 60
