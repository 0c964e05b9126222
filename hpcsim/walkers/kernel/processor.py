"""The CPU that machine code is made for."""

import os
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm

from hpcsim.walkers.kernel.variant import NARROW, WIDE, Variant

CPU_VARIABLES = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")


@dataclass(frozen=True)
class Processor:
    triple: str
    name: str
    features: str

    def best_width(self, variant: Variant, fills_wide: bool) -> int:
        """Two registers' worth of walkers hide the latency of each other's instructions.

        More than that spill to memory. Shear has few enough values at a time to bear it.
        """
        if not (variant.shear or "+avx512f" in self.features or "avx512" in self.name):
            return NARROW if variant.precision == "single" else NARROW // 2
        return WIDE if variant.precision == "single" and fills_wide else NARROW

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.name, features=self.features, opt=3, codemodel="jitdefault", jit=True
        )


@cache
def host() -> Processor:
    """This CPU, or the one named by numba's own NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    name, features = map(os.environ.get, CPU_VARIABLES)
    if features is None:
        try:
            features = "" if name else llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every platform
            features = ""
    return Processor(llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features)
