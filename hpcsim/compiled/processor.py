"""The CPU that machine code is made for."""

import os
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm

CPU_VARIABLES = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")


@dataclass(frozen=True)
class Processor:
    """A CPU as LLVM describes it: its target triple, its name and its list of features."""

    triple: str
    name: str
    features: str

    @property
    def register_bytes(self) -> int:
        """The size of a vector register."""
        if "+avx512f" in self.features or "avx512" in self.name:
            return 64
        return 32 if "+avx" in self.features else 16

    def machine(self) -> llvm.TargetMachine:
        """Make LLVM's optimising code generator for this CPU."""
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.name, features=self.features, opt=3, codemodel="jitdefault", jit=True
        )


@cache
def host() -> Processor:
    """Describe this CPU, or the one named by numba's NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    name, features = map(os.environ.get, CPU_VARIABLES)
    if features is None:
        try:
            features = "" if name else llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every platform
            features = ""
    return Processor(llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features)
