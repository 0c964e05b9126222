"""Loads a kernel's machine code and calls it."""

import ctypes
from functools import cache

import llvmlite.binding as llvm
import numpy as np

from hpcsim.walkers.kernel.processor import host
from hpcsim.walkers.kernel.variant import ENTRY_POINT

# numba's calling convention puts two pointers, for a result and an exception, before the arguments.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 18, *[ctypes.c_int64] * 7)


class Kernel:
    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._function = _PROTOTYPE(self._engine.get_function_address(ENTRY_POINT))

    def __call__(self, arrays: list[np.ndarray], *numbers: int) -> None:
        result, exception = ctypes.c_void_p(), ctypes.c_void_p()
        addresses = [array.ctypes.data for array in arrays]
        status = self._function(ctypes.byref(result), ctypes.byref(exception), *addresses, *numbers)
        if status > 0:
            raise RuntimeError("the compiled kernel raised an exception")


load = cache(Kernel)
