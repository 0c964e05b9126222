"""What the launcher says of this process, before any MPI library is loaded."""

import os

# The variables in which each launcher states the number of ranks and the rank. The innermost
# launcher comes first: mpirun may start its own helpers with srun.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MPICH's mpirun or srun --mpi=pmi2", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[str, int, int]:
    """The launcher, its number of ranks and this rank, by the environment alone."""
    for name, size, rank in _LAUNCHERS:
        # In the shell of `srun --pty`, a command runs once, however many tasks were asked for.
        interactive = name == "srun" and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(size, "").isdigit() and not interactive:
            given = os.environ.get(rank, "")
            return name, int(os.environ[size]), int(given) if given.isdigit() else 0
    return "", 1, 0


def would_abort(library: str) -> bool:
    """Whether this is the `mpich` wheel under a PMIx launcher, which it cannot start from."""
    if library != "MPICH" or "PMIX_RANK" not in os.environ or "PMI_SIZE" in os.environ:
        return False
    from importlib.metadata import distributions

    return "OMPI_COMM_WORLD_SIZE" in os.environ or any(distributions(name="mpich"))
