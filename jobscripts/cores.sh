# shellcheck shell=bash
# Turns the job's request for cores, in whatever form it came, into one rank for each CPU.

# Prints a number for each node, from a list of SLURM's such as 8(x2),4.
for_each_node() {
    local item count
    for item in ${1//,/ }; do
        count=1
        [[ $item =~ \(x([0-9]+)\) ]] && count=${BASH_REMATCH[1]}
        while ((count--)); do echo "${item%%(*}"; done
    done
}

# Whether the request named a number of tasks. Given --nodes with --hint=nomultithread or
# --threads-per-core, sbatch itself sets one task for each node, which must not pass for a request.
names_tasks() {
    [[ -z ${SLURM_NTASKS_PER_NODE:-} ]] || return 0
    [[ -n ${SLURM_NTASKS:-} ]] || return 1
    [[ -z ${SLURM_THREADS_PER_CORE:-} || $SLURM_NTASKS != "${SLURM_JOB_NUM_NODES:-}" ]]
}

# Every launcher places its ranks by SLURM's variables for tasks, so those are rewritten.
place_ranks() {
    local list=$SLURM_JOB_CPUS_PER_NODE cpus_each=1 count ranks=0 cpus=0 placement=''
    # Whoever names a number of tasks on whole nodes may need the memory of the idle CPUs.
    if names_tasks; then
        list=$SLURM_TASKS_PER_NODE cpus_each=${SLURM_CPUS_PER_TASK:-1}
    fi
    for count in $(for_each_node "$list"); do
        ranks=$((ranks + count * cpus_each))
        placement+=${placement:+,}$((count * cpus_each))
    done
    for count in $(for_each_node "$SLURM_JOB_CPUS_PER_NODE"); do
        cpus=$((cpus + count))
    done
    if ((cpus == 1)) && [[ -z ${SLURM_NTASKS:-} ]]; then
        say "This job has one CPU. Ask for more with sbatch --ntasks=N."
    fi
    export SLURM_NTASKS=$ranks SLURM_NPROCS=$ranks SLURM_TASKS_PER_NODE=$placement
    unset SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK SLURM_TRES_PER_TASK SLURM_NTASKS_PER_NODE
    # The run warns if it is started on fewer ranks than this.
    export HPCSIM_JOB_CPUS=$cpus
}

# SLURM may count hardware threads as CPUs, and Open MPI 5 refuses more ranks than cores. Its own
# binding would also put the ranks of two jobs on the same cores, where SLURM does not fence them.
let_open_mpi_use_every_cpu() {
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-slot:hwtcpus}
    export OMPI_MCA_hwloc_base_binding_policy=${OMPI_MCA_hwloc_base_binding_policy:-none}
}
