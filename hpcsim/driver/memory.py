"""x"""

import contextlib
import os
import shutil
import socket
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from hpcsim.driver.launcher import integer_variable
from hpcsim.driver.mpi import World
from hpcsim.errors import InputError, option
from hpcsim.runs import Run
from hpcsim.spectral.method import Size
from hpcsim.walkers.ensemble import CHUNK_BYTES

# Python, less the libraries that a node's ranks share. Rank 0 also reads cards and writes files.
_RANK_BYTES, _ROOT_BYTES = 40e6, 130e6
# What the solver adds to that, with scipy and its compiled kernel.
_SOLVER_BYTES = 40e6
# Copies of one ensemble's sums that are alive while its estimates are made.
_WORKING_COPIES = 6


@dataclass(frozen=True)
class Limit:
    """Bytes that the ranks with an equal limit share."""

    bytes: float
    name: str
    place: str
    reserved: float = 0.0  # what counts against it besides the memory that is in use


def cgroup_limits(listing: str, mount: Path) -> Iterator[tuple[float, Path]]:
    """The memory limits of a process's control groups, of version 1 or 2, and of their parents."""
    for line in listing.splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (mount / controllers / part for part in (inner, *inner.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield float((folder / name).read_text()), folder


@cache
def _reserved() -> dict[str, float]:
    """The address space that libraries hold without using it, as it was before the first run."""
    lines = Path("/proc/self/status").read_text().splitlines()
    sizes = {line.split(":")[0]: 1024 * int(line.split()[1]) for line in lines if " kB" in line}
    return {name: max(sizes[name] - sizes["VmRSS"], 0) for name in ("VmSize", "VmData")}


def _process_limits() -> Iterator[Limit]:
    """The limits that `ulimit` sets on each process alone. Only Linux enforces them."""
    import resource

    for kind, counter, flag in (
        (resource.RLIMIT_AS, "VmSize", "-v"),
        (resource.RLIMIT_DATA, "VmData", "-d"),
    ):
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            place = f"{socket.gethostname()}:{os.getpid()}"
            yield Limit(allowed, f"ulimit {flag}", place, _reserved()[counter])


def limits() -> list[Limit]:
    """All that this process is subject to."""
    node, found = socket.gethostname(), []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        found.append(Limit(size, "the machine's memory", node))
    with contextlib.suppress(OSError):
        listing = Path("/proc/self/cgroup").read_text()
        for allowed, folder in cgroup_limits(listing, Path("/sys/fs/cgroup")):
            found.append(Limit(allowed, "the limit of its control group", f"{node}:{folder}"))
    with contextlib.suppress(ImportError, OSError, KeyError):
        found += _process_limits()
    cpus = integer_variable("SLURM_CPUS_ON_NODE") or integer_variable("SLURM_CPUS_PER_TASK") or 1
    for megabytes, flag in (
        (integer_variable("SLURM_MEM_PER_NODE"), "--mem"),
        ((integer_variable("SLURM_MEM_PER_CPU") or 0) * cpus, "--mem-per-cpu"),
    ):
        if megabytes:
            # With no word of the node's CPUs, the limit is that of one task.
            alone = flag == "--mem-per-cpu" and not integer_variable("SLURM_CPUS_ON_NODE")
            place = f"{node}:{os.getpid()}" if alone else node
            found.append(Limit(megabytes * 2**20, f"SLURM's {flag}", place))
    return found


def spoken_size(size: float) -> str:
    unit, scale = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{float(f'{size / scale:.3g}'):,.12g} {unit}"


def rank_bytes(walkers: float, sums: list[int], is_root: bool) -> float:
    """A rank's memory, from the bytes of its walkers and of each of their ensembles' sums."""
    working = _WORKING_COPIES * max(sums, default=0) + 3 * min(walkers, CHUNK_BYTES)
    return (_ROOT_BYTES if is_root else _RANK_BYTES) + 1.1 * walkers + 2 * sum(sums) + working


def _shortage(claims: list[tuple[float, list[Limit]]]) -> str | None:
    """Says which limit is exceeded, if any. Each rank claims some bytes, under its own limits."""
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
    claims = world.gather((rank_bytes(walkers, sums, world.is_root), limits()))

    def judge() -> None:
        if shortage := _shortage(claims):
            raise InputError(
                f"realizations: {shortage}. Spread the run over more nodes, ask for more memory, "
                "or use fewer realizations or recorded times."
            )

    world.on_root(judge)


def solver_bytes(size: Size, is_root: bool = True, in_python: bool = False) -> float:
    """A rank's memory. The root keeps all answers, and in Python every rank gets the result."""
    needed = (_ROOT_BYTES if is_root else _RANK_BYTES) + _SOLVER_BYTES + size.working
    if is_root or in_python:
        needed += size.memory
    if in_python:
        needed += size.densities
    return needed


def file_bytes(run: Run, size: Size) -> float:
    """The size of the finished file, with the solver's answers of that `size`."""
    return size.file + run.card_bytes + sum(ensemble.bytes for ensemble in run.ensembles.values())


def _disk_shortage(needed: float, path: Path) -> str | None:
    with contextlib.suppress(OSError):
        usage = shutil.disk_usage(next(filter(Path.exists, path.absolute().parents)))
        # Some network file systems report no size at all.
        if usage.total and needed > usage.free:
            size, free = spoken_size(needed), spoken_size(usage.free)
            return f"its file would take about {size}, and {free} are free"
    return None


def _refusal(memory: str | None, disk: str | None) -> str | None:
    remedies = []
    if memory:
        remedies.append("ask for more memory")
    if disk:
        remedies.append(f"choose another disk with {option('output')}")
    if not remedies:
        return None
    return (
        f"the solver's result is too large: {'; '.join(filter(None, [memory, disk]))}. "
        f"Use fewer cases, recorded times ('every') or cells of a distribution, "
        f"or {' and '.join(remedies)}."
    )


def refusal_here(run: Run, size: Size, path: Path) -> str | None:
    """Why one rank on this machine would refuse the solver's answers of that size, if it would."""
    memory = _shortage([(solver_bytes(size), limits())])
    return _refusal(memory, _disk_shortage(file_bytes(run, size), path))


def require_room_for_answers(
    world: World, run: Run, size: Size, waiting: int, path: Path | None, in_python: bool
) -> None:
    """Refuse to solve the cases that are `waiting` if the result cannot be held, or written.

    All ranks call this.
    """
    # Only so many ranks can be at work at once.
    own = size if world.rank < waiting else replace(size, working=0.0)
    claims = world.gather((solver_bytes(own, world.is_root, in_python), limits()))

    def judge() -> None:
        disk = _disk_shortage(file_bytes(run, size), path) if path else None
        if refusal := _refusal(_shortage(claims), disk):
            raise InputError(refusal)

    world.on_root(judge)
