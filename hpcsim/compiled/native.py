"""Loads a kernel's machine code and calls it."""

import ctypes
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from hpcsim.compiled import ENTRY_POINT
from hpcsim.compiled.processor import host


@cache
def _function(address: int, pointers: int, integers: int) -> Any:
    """Wrap the code at this address as a function of that many pointers and integers."""
    # numba's calling convention puts two pointers, for a result and an exception, first.
    arguments = [ctypes.c_void_p] * (2 + pointers) + [ctypes.c_int64] * integers
    return ctypes.CFUNCTYPE(ctypes.c_int32, *arguments)(address)


class Kernel:
    """Machine code that has been loaded into this process, and can be called."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._address = self._engine.get_function_address(ENTRY_POINT)

    def __call__(self, arrays: list[np.ndarray], *numbers: int) -> None:
        """Run the kernel on these arrays, whose types and layout it does not check."""
        result, exception = ctypes.c_void_p(), ctypes.c_void_p()
        addresses = [array.ctypes.data for array in arrays]
        function = _function(self._address, len(arrays), len(numbers))
        status = function(ctypes.byref(result), ctypes.byref(exception), *addresses, *numbers)
        if status > 0:
            raise RuntimeError("the compiled kernel raised an exception")


load = cache(Kernel)
