"""What a run knows of its batch job, and what it tells the job scripts.

The scripts never go by a launcher's exit status: Open MPI's is 0 after the loss of a node.
"""

import contextlib
import logging
import os
from pathlib import Path

from hpcsim.driver.launcher import integer_variable, launched
from hpcsim.errors import counted

log = logging.getLogger(__name__)

# Exit statuses, as in sysexits.h. The scripts requeue the job after either.
TRY_AGAIN, STOPPED_EARLY = 69, 75


def job_id() -> str | None:
    return os.environ.get("SLURM_JOB_ID")


def restarts() -> int:
    """How often the job has been requeued."""
    return integer_variable("SLURM_RESTART_COUNT") or 0


def is_requeued() -> bool:
    return restarts() > 0


def warn_of_idle_cpus(ranks: int) -> None:
    """Say so if the job scripts have counted more CPUs than there are ranks."""
    if (cpus := integer_variable("HPCSIM_JOB_CPUS") or 0) > ranks:
        log.warning(
            "This job holds %d CPUs but runs %s. To use them all, ask sbatch for as many tasks "
            "or for nodes alone, and give HPCSIM_LAUNCHER no number of ranks.",
            cpus,
            counted(ranks, "rank"),
        )


def _report(variable: str, text: str) -> None:
    if (name := os.environ.get(variable)) and launched().rank == 0:
        with contextlib.suppress(OSError):
            Path(name).write_text(f"{text}\n")


def report_status(status: int) -> None:
    _report("HPCSIM_STATUS_FILE", str(status))


def report_progress(share: float) -> None:
    """The share of the run that a stopped job did, which decides whether it is requeued."""
    _report("HPCSIM_PROGRESS_FILE", f"{share:.6f}")


def report_begun() -> None:
    """Tell the scripts that --fresh has done its work, so that a requeued job goes without it."""
    if (name := os.environ.get("HPCSIM_FRESH_FILE")) and launched().rank == 0:
        with contextlib.suppress(OSError):
            Path(name).unlink()
