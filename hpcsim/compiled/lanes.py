"""A numba type that holds one number for each walker of a tile.

Arithmetic on `Lanes` is written like scalar arithmetic and becomes LLVM vector instructions. So
the kernel is vectorised by construction on any CPU, has no scalar remainder loop, and, being wider
than a register, is interleaved stage by stage. No fast-math flag is set: a walker's bits do not
depend on its lane or on the width of its tile.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hpcsim.model.formulas import fma


class Lanes(types.Type):
    """The numba type of `width` numbers of one `element` type, which are operated on together."""

    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        # LLVM breaks a vector into scalars unless its length is a power of two. So any other width
        # is an array of the longest such vectors that make it up.
        self.parts = width // (width & -width)
        super().__init__(name=f"Lanes({element}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """The LLVM representation of `Lanes`: one vector, or an array of equal vectors."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        part = ir.VectorType(element, lanes.width // lanes.parts)
        whole = ir.ArrayType(part, lanes.parts) if lanes.parts > 1 else part
        super().__init__(manager, lanes, whole)


def _part_type(context: Any, lanes: Lanes) -> Any:
    """Return the LLVM type of one of the vectors that make up the lanes."""
    return ir.VectorType(context.get_value_type(lanes.element), lanes.width // lanes.parts)


def _parts(builder: Any, value: Any) -> list[Any]:
    """Split a value of `Lanes` into its LLVM vectors."""
    return cgutils.unpack_tuple(builder, value) if isinstance(value.type, ir.ArrayType) else [value]


def _joined(builder: Any, parts: list[Any]) -> Any:
    """Join LLVM vectors into a value of `Lanes`."""
    return cgutils.pack_array(builder, parts) if len(parts) > 1 else parts[0]


def _broadcast(context: Any, builder: Any, value: Any, source: Any, lanes: Lanes) -> Any:
    """Copy a plain number into every lane. A value of `Lanes` is returned as it is."""
    if isinstance(source, Lanes):
        return value
    scalar = context.cast(builder, value, source, lanes.element)
    undefined = ir.Constant(_part_type(context, lanes), ir.Undefined)
    first = builder.insert_element(undefined, scalar, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), first.type.count), None)
    return _joined(builder, [builder.shuffle_vector(first, undefined, zeros)] * lanes.parts)


def _define(
    function: Callable[..., Any], emit: Callable[..., Any], *forms: tuple[Any, ...]
) -> None:
    """Make `function` act lane by lane, with plain numbers broadcast."""

    def result_type(*operands: Any) -> Any:
        lanes = {operand for operand in operands if isinstance(operand, Lanes)}
        return lanes.pop() if len(lanes) == 1 else None

    # numba reads the typer's signature, so it must name its arguments.
    typers = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        3: lambda a, b, c: result_type(a, b, c),
    }
    type_callable(function)(lambda context: typers[len(forms[0])])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = signature.return_type
        pairs = zip(values, signature.args, strict=True)
        operands = [_parts(builder, _broadcast(context, builder, *pair, lanes)) for pair in pairs]
        by_part = zip(*operands, strict=True)
        return _joined(builder, [emit(builder, lanes, *each) for each in by_part])

    for form in forms:
        lower_builtin(function, *form)(lower)


def _instruction(real: str, integer: str) -> Callable[..., Any]:
    """Make an emitter of the LLVM instruction with these names for floats and for integers."""

    def emit(builder: Any, lanes: Lanes, *values: Any) -> Any:
        name = real if isinstance(lanes.element, types.Float) else integer
        return getattr(builder, name)(*values)

    return emit


def _math(function: str) -> Callable[..., Any]:
    """Make an emitter of a call to one of LLVM's mathematical functions, such as sqrt."""

    def emit(builder: Any, lanes: Lanes, *values: Any) -> Any:
        name = f"llvm.{function}.v{values[0].type.count}f{lanes.element.bitwidth}"
        signature = ir.FunctionType(values[0].type, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)

    return emit


_BINARY = (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)
_define(operator.add, _instruction("fadd", "add"), *_BINARY)
_define(operator.sub, _instruction("fsub", "sub"), *_BINARY)
_define(operator.mul, _instruction("fmul", "mul"), *_BINARY)
_define(operator.xor, _instruction("", "xor"), *_BINARY)
_define(operator.or_, _instruction("", "or_"), *_BINARY)
_define(operator.and_, _instruction("", "and_"), *_BINARY)
_define(operator.lshift, _instruction("", "shl"), *_BINARY)
_define(operator.rshift, _instruction("", "lshr"), *_BINARY)
_define(operator.neg, _instruction("fneg", "neg"), (Lanes,))
_define(
    fma,
    _math("fmuladd"),
    *((*pair, addend) for pair in _BINARY for addend in (Lanes, types.Number)),
)


def _addresses(
    context: Any, builder: Any, array_type: Any, array: Any, row: Any, width: int
) -> list[Any]:
    """Return a pointer to each of the vectors that make up a row of an array."""
    lanes = Lanes(array_type.dtype, width)
    data = context.make_array(array_type)(context, builder, array).data
    start = builder.gep(data, [builder.mul(row, row.type(width))])
    first = builder.bitcast(start, _part_type(context, lanes).as_pointer())
    return [builder.gep(first, [row.type(part)]) for part in range(lanes.parts)]


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, row: Any, width: Any) -> Any:
    """Load `array[row]` as lanes, from a C-ordered array with `width` columns."""
    lanes = Lanes(array.dtype, width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, array, values[0], values[1], lanes.width)
        alignment = array.dtype.bitwidth // 8
        return _joined(builder, [builder.load(each, align=alignment) for each in addresses])

    return lanes(array, types.intp, width), emit


@intrinsic
def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Do `array[row] = lanes`, for an array of the lanes' own type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, array, values[0], values[1], lanes.width)
        for address, part in zip(addresses, _parts(builder, values[2]), strict=True):
            builder.store(part, address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def accumulate(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Do `array[row] += lanes`, for an array of doubles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, array, values[0], values[1], lanes.width)
        for address, part in zip(addresses, _parts(builder, values[2]), strict=True):
            total = builder.load(address, align=8)
            builder.store(builder.fadd(total, builder.fpext(part, total.type)), address, align=8)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def tally(typing: Any, array: Any, row: Any, lanes: Any, scales: Any) -> Any:
    """Do `array[row] += round(lanes × scales)`, for integers and products below 2⁵¹."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, array, values[0], values[1], lanes.width)
        factors = _parts(builder, values[2]), _parts(builder, values[3])
        for address, part, scale in zip(addresses, *factors, strict=True):
            total = builder.load(address, align=8)
            # Adding 1.5 × 2⁵² rounds to an integer in the low bits. AVX2 has no such conversion.
            shift = ir.Constant(scale.type, [1.5 * 2.0**52] * scale.type.count)
            shifted = builder.fadd(builder.fmul(builder.fpext(part, scale.type), scale), shift)
            term = builder.sub(*(builder.bitcast(each, total.type) for each in (shifted, shift)))
            builder.store(builder.add(total, term), address, align=8)

    return types.void(array, types.intp, lanes, scales), emit


@intrinsic
def halves(typing: Any, words: Any) -> Any:
    """Split 64-bit lanes into their low and their high 32 bits."""
    half = Lanes(types.uint32, words.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index, count = ir.IntType(32), words.width // words.parts
        doubled = ir.VectorType(index, 2 * count)
        parts = [builder.bitcast(part, doubled) for part in _parts(builder, values[0])]
        both = []
        for first in (0, 1):
            picks = ir.Constant(ir.VectorType(index, count), list(range(first, 2 * count, 2)))
            both.append(_joined(builder, [builder.shuffle_vector(p, p, picks) for p in parts]))
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(half, 2)(words), emit


@intrinsic
def signed_like(typing: Any, bits: Any, example: Any) -> Any:
    """Read 32-bit lanes as signed integers, and convert them to the float type of `example`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = _part_type(context, example)
        return _joined(builder, [builder.sitofp(part, real) for part in _parts(builder, values[0])])

    return example(bits, example), emit


@intrinsic
def constant_like(typing: Any, value: Any, example: Any) -> Any:
    """Make lanes of the type of `example` that all hold `value`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(context, builder, values[0], value, example)

    return example(value, example), emit


@intrinsic
def inverse_sqrt(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        roots = [_math("sqrt")(builder, lanes, part) for part in _parts(builder, values[0])]
        one = ir.Constant(roots[0].type, [1.0] * roots[0].type.count)
        return _joined(builder, [builder.fdiv(one, root) for root in roots])

    return lanes(lanes), emit
