"""Kernels that numba compiles once, in a child process, and that then load without numba.

The walkers and the transient solver each describe their kernel as a `Program`.
`compilation.machine_code` finds or makes its machine code, and `native.load` makes that
callable. So a run whose kernel is in the cache never waits for numba's import.

- lanes: the SIMD number type in which kernels are written.
- processor: the CPU that the code is made for.
- compilation: starts the child process, and reports its failures.
- codegen: runs in the child, and turns numba's output into checked machine code.
- cache: keeps machine code on disk between runs.
- native: loads machine code and calls it.
"""

from collections.abc import Hashable
from typing import Any, ClassVar, Protocol

ENTRY_POINT = "hpcsim_advance"


class Program(Hashable, Protocol):
    """A description of a kernel to compile.

    It can be hashed and pickled, and its `repr` identifies it in the cache.
    """

    # Patterns, within the package, for the files whose text goes into the machine code.
    sources: ClassVar[tuple[str, ...]]

    def build(self) -> Any:
        """Compile the kernel to a numba `cfunc`.

        That takes pointers and then 64-bit integers, and returns nothing.
        """

    def discrepancy(self, code: bytes) -> float:
        """Run the machine code on a known problem, and return its error over what is allowed."""
