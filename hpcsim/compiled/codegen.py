"""Turns numba's kernel into self-contained machine code, which loads without numba."""

import re
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from hpcsim.compiled import ENTRY_POINT, Program
from hpcsim.compiled.processor import Processor, host


@cache
def _built(program: Program) -> Any:
    return program.build()


def _with_aligned_stack(assembly: str) -> str:
    """Align the stack of every function in LLVM's assembly to 64 bytes.

    Otherwise LLVM spills vectors to addresses that straddle two cache lines.
    """
    return re.sub(r"^(define .*) \{$", r"\1 alignstack(64) {", assembly, flags=re.MULTILINE)


def _module(program: Program, machine: llvm.TargetMachine, triple: str) -> llvm.ModuleRef:
    """Build the program's LLVM module, stripped to the entry point and what that needs."""
    kernel = _built(program)
    module = llvm.parse_assembly(_with_aligned_stack(kernel.inspect_llvm()))
    module.triple, module.data_layout = triple, str(machine.target_data)
    # Enter beneath numba's C wrapper: it reports errors through symbols of numba's runtime.
    module.get_function(kernel.native_name.removeprefix("cfunc.")).name = ENTRY_POINT
    for symbol in [*module.functions, *module.global_variables]:
        if symbol.name != ENTRY_POINT and not symbol.is_declaration:
            symbol.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    needed = [f.name for f in module.functions if f.is_declaration]
    if foreign := [name for name in needed if not name.startswith("llvm.")]:
        raise RuntimeError(f"the compiled kernel is not self-contained: it calls {foreign}")
    return module


def _object_code(program: Program, processor: Processor) -> bytes:
    machine = processor.machine()
    return bytes(machine.emit_object(_module(program, machine, processor.triple)))


def checked_code(program: Program, processor: Processor) -> bytes:
    """Compile a program, test it on a known problem, and return its machine code.

    Code for another CPU cannot run here, so the test is of the same kernel as made for this one.
    """
    code = _object_code(program, host())
    if not (excess := program.discrepancy(code)) <= 1:
        raise RuntimeError(f"it differs from numpy by {excess:.2g} times what rounding explains")
    return code if processor == host() else _object_code(program, processor)


def assembly(program: Program, processor: Processor) -> str:
    """Return the program's assembly listing, in which its instructions can be inspected."""
    machine = processor.machine()
    return str(machine.emit_assembly(_module(program, machine, processor.triple)))
