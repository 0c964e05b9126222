"""The limits on this process's memory: of the machine, its control groups, `ulimit` and SLURM."""

import contextlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple


def integer_variable(variable: str) -> int | None:
    """Return the whole number in an environment variable, or None if it holds none."""
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None


class Limit(NamedTuple):
    """A limit on memory, in bytes. The ranks that have an equal limit share it."""

    bytes: float
    name: str
    place: str
    reserved: float = 0.0  # what counts against it besides the memory that is in use


def cgroup_limits(listing: str, mount: Path) -> Iterator[tuple[float, Path]]:
    """Yield the memory limit and folder of a process's control groups, and of their parents.

    `listing` is the text of /proc/self/cgroup. The groups may be of version 1 or 2.
    """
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
    """Return the address space that libraries held without using it, before the first run."""
    lines = Path("/proc/self/status").read_text().splitlines()
    sizes = {line.split(":")[0]: 1024 * int(line.split()[1]) for line in lines if " kB" in line}
    return {name: max(sizes[name] - sizes["VmRSS"], 0) for name in ("VmSize", "VmData")}


def _process_limits(node: str, with_reserved: bool) -> Iterator[Limit]:
    """Yield the limits that `ulimit` sets on each process alone. Only Linux enforces them."""
    import resource

    for kind, counter, flag in (
        (resource.RLIMIT_AS, "VmSize", "-v"),
        (resource.RLIMIT_DATA, "VmData", "-d"),
    ):
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            place = f"{node}:{os.getpid()}"
            reserved = _reserved()[counter] if with_reserved else 0.0
            yield Limit(allowed, f"ulimit {flag}", place, reserved)


def memory_limits(with_reserved: bool = True) -> list[Limit]:
    """Return all the limits on memory that this process is under."""
    import socket  # `--help` loads this file, and should not wait for it

    node, found = socket.gethostname(), []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        found.append(Limit(size, "the machine's memory", node))
    with contextlib.suppress(OSError):
        listing = Path("/proc/self/cgroup").read_text()
        for allowed, folder in cgroup_limits(listing, Path("/sys/fs/cgroup")):
            found.append(Limit(allowed, "the limit of its control group", f"{node}:{folder}"))
    with contextlib.suppress(ImportError, OSError, KeyError):
        found += _process_limits(node, with_reserved)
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
    """Write a number of bytes in MB or GB, to three digits."""
    unit, scale = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{float(f'{size / scale:.3g}'):,.12g} {unit}"
