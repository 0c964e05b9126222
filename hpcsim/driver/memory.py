"""Refuses a run that would be killed for the memory that it needs, or would fill its disk.

A rank's need is estimated from the sizes of its walkers or answers. It is held against every
limit that the rank is under: those of the machine, its control groups, `ulimit` and SLURM.
"""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

from hpcsim.driver.mpi import World
from hpcsim.errors import InputError, option
from hpcsim.machine import Limit, memory_limits, spoken_size
from hpcsim.runs import Run
from hpcsim.spectral.method import Size
from hpcsim.walkers.ensemble import CHUNK_BYTES

# Python, less the libraries that a node's ranks share. Rank 0 also reads cards and writes files.
_RANK_BYTES, _ROOT_BYTES = 40e6, 130e6
# What the solver adds to that, with scipy and its compiled kernel.
_SOLVER_BYTES = 40e6
# Copies of one ensemble's sums that are alive while its estimates are made.
_WORKING_COPIES = 6


def rank_bytes(walkers: float, sums: list[int], is_root: bool) -> float:
    """Estimate a rank's memory, from the bytes of its walkers and of their ensembles' sums."""
    working = _WORKING_COPIES * max(sums, default=0) + 3 * min(walkers, CHUNK_BYTES)
    return (_ROOT_BYTES if is_root else _RANK_BYTES) + 1.1 * walkers + 2 * sum(sums) + working


def _shortage(claims: list[tuple[float, list[Limit]]]) -> str | None:
    """Say which limit on memory is exceeded, or return None.

    Each claim is the bytes that one rank needs, with the limits that it is under.
    """
    needs: dict[Limit, list[float]] = {}
    for need, bounds in claims:
        for limit in bounds:
            needs.setdefault(limit, []).append(need)
    for limit, shares in sorted(needs.items(), key=lambda item: item[0].bytes):
        if (total := sum(shares) + limit.reserved) > limit.bytes:
            who = "a rank" if len(shares) == 1 else f"{len(shares)} ranks on one node"
            return (
                f"{who} would need about {spoken_size(total)} of memory, "
                f"and {limit.name} allows {spoken_size(limit.bytes)}"
            )
    return None


def require_memory(world: World, walkers: float, sums: list[int]) -> None:
    """Refuse a run that a node cannot hold. All ranks call this, each with its own share."""
    claims = world.gather((rank_bytes(walkers, sums, world.is_root), memory_limits()))

    def judge() -> None:
        if shortage := _shortage(claims):
            raise InputError(
                f"realizations: {shortage}. Spread the run over more nodes, ask for more memory, "
                "or use fewer realizations or recorded times."
            )

    world.on_root(judge)


def solver_bytes(size: Size, is_root: bool = True, in_python: bool = False) -> float:
    """Estimate the memory of a rank that solves cases whose answers have this `size`.

    The root keeps all answers, and in Python every rank gets the result.
    """
    needed = (_ROOT_BYTES if is_root else _RANK_BYTES) + _SOLVER_BYTES + size.working
    if is_root or in_python:
        needed += size.memory
    if in_python:
        needed += size.densities
    return needed


def file_bytes(run: Run, size: Size) -> float:
    """Estimate the size of the finished file, if the solver's answers have this `size`."""
    return size.file + run.card_bytes + sum(ensemble.bytes for ensemble in run.ensembles.values())


def _disk_shortage(needed: float, path: Path) -> str | None:
    """Say that the disk of `path` has less free space than is `needed`, or return None."""
    with contextlib.suppress(OSError):
        usage = shutil.disk_usage(next(filter(Path.exists, path.absolute().parents)))
        # Some network file systems report no size at all.
        if usage.total and needed > usage.free:
            size, free = spoken_size(needed), spoken_size(usage.free)
            return f"its file would take about {size}, and {free} are free"
    return None


def _refusal(memory: str | None, disk: str | None) -> str | None:
    """Join shortages of memory and disk into a message with its remedies, if there are any."""
    remedies = []
    if memory:
        remedies.append("ask for more memory")
    if disk:
        remedies.append(f"choose another disk with {option('output')}")
    if not remedies:
        return None
    return (
        f"the solver's result is too large: {'; '.join(filter(None, [memory, disk]))}. "
        f"Use fewer cases, recorded times ('every'), points of a mesh or cells of a distribution, "
        f"or {' and '.join(remedies)}."
    )


def refusal_here(run: Run, size: Size, path: Path) -> str | None:
    """Say why one rank on this machine would refuse answers of this size, or return None."""
    memory = _shortage([(solver_bytes(size), memory_limits())])
    return _refusal(memory, _disk_shortage(file_bytes(run, size), path))


def require_room_for_answers(
    world: World, run: Run, size: Size, waiting: int, path: Path | None, in_python: bool
) -> None:
    """Refuse to solve if answers of this `size` cannot be held, or written.

    All ranks call this. `waiting` is the number of cases that are still to be solved.
    """
    # Only so many ranks can be at work at once.
    own = size if world.rank < waiting or run.study.mesh else replace(size, working=0.0)
    claims = world.gather((solver_bytes(own, world.is_root, in_python), memory_limits()))

    def judge() -> None:
        disk = _disk_shortage(file_bytes(run, size), path) if path else None
        if refusal := _refusal(_shortage(claims), disk):
            raise InputError(refusal)

    world.on_root(judge)
