#!/bin/bash
# Trains on the nodes of a Slurm job, one process a node. Arguments go to `uniopsd train`:
#
#   sbatch --nodes=2 launch/slurm.sh --config=alfworld_7b --workdir=/shared/runs/alfworld-7b
#
# Submit it with the environment active. All nodes must see the workdir. A job that is pre-empted
# is queued again and resumes; after the time limit, submit the same line again.
#SBATCH --job-name=uniopsd
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@900
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# The batch script runs on the first node, which is also host 0.
address=${COORDINATOR_IP:-$(hostname -I | cut -d ' ' -f 1)}
port=$((20000 + SLURM_JOB_ID % 10000))

# Hosts join by hand, so that host 0 listens on this address alone and not on all of them.
srun --cpus-per-task="$SLURM_CPUS_ON_NODE" \
  bash -c 'exec uniopsd train "$@" --config.mesh.host="$SLURM_PROCID"' uniopsd "$@" \
  --config.mesh.coordinator="$address:$port" --config.mesh.hosts="$SLURM_JOB_NUM_NODES"
