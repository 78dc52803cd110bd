"""Functions on eight lanes at once: the eight cells of an oct, or eight particles.

Lane 4x + 2y + z holds the cell at (x, y, z) in the oct; a force or a momentum takes the first three
lanes. A *mask* is an integer with a bit for each lane. `lanes.py` has the types, and `access.py`
reads and writes them.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from nova_mpi.compiled.access import load_at
from nova_mpi.compiled.jit import inline
from nova_mpi.compiled.lanes import (
    FLOATS,
    INDEX,
    INTEGERS,
    Vector,
    as_lanes,
    as_mask,
    call,
    integers,
    intrinsic,
    nearest_integers,
    shuffle,
    vector,
)


@intrinsic
def deinterleave(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """(x, y, z) from 24 values that have those of each lane in turn."""
    kind = types.UniTuple(first, 3)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = list(range(16))
        front, back = (
            shuffle(builder, values[0], both, values[1]),
            shuffle(builder, values[2], both),
        )
        axes = [shuffle(builder, front, list(range(axis, 24, 3)), back) for axis in range(3)]
        return context.make_tuple(builder, kind, axes)

    return kind(first, first, first), lower


def shuffler(lanes: list[int]) -> Any:
    """Makes a function of two values that picks fixed `lanes`. The second's are 8 to 15."""

    @intrinsic
    def pick(typing: Any, one: Any, other: Any) -> Any:
        return one(one, one), lambda c, builder, s, v: shuffle(builder, v[0], lanes, v[1])

    return pick


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_lanes(context, builder, signature.args, values)[0]

    return vector(number), lower


@intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    return value.item(value, types.intp), lambda c, builder, s, v: builder.extract_element(*v)


@intrinsic
def flip(typing: Any, value: Any, axis: Any) -> Any:
    """The mirror image along axis 0, 1 or 2. With a constant axis it is one instruction."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells, axis = values
        x, y, z = (shuffle(builder, cells, [i ^ bit for i in range(8)]) for bit in (4, 2, 1))
        y_or_z = builder.select(builder.icmp_signed("==", axis, axis.type(1)), y, z)
        return builder.select(builder.icmp_signed("==", axis, axis.type(0)), x, y_or_z)

    return vector(vector, types.intp), lower


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes whose bit is set in `mask`, and `other` in the rest."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.trunc(values[0], ir.IntType(8))
        options = as_lanes(context, builder, signature.args[1:], values[1:], signature.return_type)
        return builder.select(builder.bitcast(bits, ir.VectorType(cgutils.bool_t, 8)), *options)

    kind = integers if integers in (chosen, other) else vector
    return kind(types.intp, chosen, other), lower


@intrinsic
def above(typing: Any, left: Any, right: Any) -> Any:
    """A mask of the lanes in which left > right."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        test = builder.fcmp_ordered(">", *as_lanes(context, builder, signature.args, values))
        return as_mask(builder, test)

    return types.intp(left, right), lower


@intrinsic
def less_than(typing: Any, left: Any, right: Any) -> Any:
    """A mask of the lanes in which left < right, for integers with no sign."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = as_lanes(context, builder, signature.args, values, integers)
        return as_mask(builder, builder.icmp_unsigned("<", *operands))

    return types.intp(left, right), lower


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """Correctly rounded, unlike the CPUs' quick reciprocal roots, which differ by maker."""
    return vector(vector), lambda c, builder, s, values: call(builder, "sqrt.v8f32", values[0])


@intrinsic
def add_product(typing: Any, start: Any, one: Any, other: Any) -> Any:
    """`start + one × other`, with one rounding where the processor has such an instruction."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, *factors = as_lanes(context, builder, signature.args, values)
        return call(builder, "fmuladd.v8f32", *factors, start)

    return vector(start, one, other), lower


@intrinsic
def magnitude(typing: Any, value: Any) -> Any:
    return vector(vector), lambda c, builder, s, values: call(builder, "fabs.v8f32", values[0])


@intrinsic
def rint(typing: Any, value: Any) -> Any:
    """The nearest whole numbers, as floats."""
    return vector(vector), lambda c, builder, s, values: call(builder, "rint.v8f32", values[0])


@intrinsic
def to_integers(typing: Any, value: Any) -> Any:
    """The nearest, with their signs."""
    return integers(vector), lambda c, builder, s, values: nearest_integers(builder, values[0])


@intrinsic
def to_floats(typing: Any, value: Any) -> Any:
    """The first bit is taken for a sign."""
    return vector(integers), lambda c, builder, s, values: builder.sitofp(values[0], FLOATS)


@intrinsic
def permute(typing: Any, value: Any, lanes: Any) -> Any:
    """`value[lanes]`, where `lanes` holds integers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items, lanes = builder.bitcast(values[0], FLOATS), builder.bitcast(values[1], INTEGERS)
        if "+avx2" in context.codegen().magic_tuple()[2]:  # LLVM would not find this instruction
            result = call(builder, "x86.avx2.permps", items, lanes)
        else:
            result = FLOATS(None)
            for i in map(INDEX, range(8)):
                item = builder.extract_element(items, builder.extract_element(lanes, i))
                result = builder.insert_element(result, item, i)
        return builder.bitcast(result, values[0].type)

    return value(value, lanes), lower


_CLEAR_BITS = ~np.arange(256)[:, None] >> np.arange(8) & 1
_SET_LANES_FIRST = np.argsort(_CLEAR_BITS, axis=1, kind="stable").astype(np.int32)


@inline
def packed(value: Vector, mask: int) -> Vector:
    """The lanes whose bit is set in `mask`, in order, and then the rest."""
    return permute(value, load_at(_SET_LANES_FIRST, mask, 0))


@intrinsic
def nonzero(typing: Any, value: Any) -> Any:
    """A mask of the lanes in which any bit is set."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], INTEGERS)
        return as_mask(builder, builder.icmp_signed("!=", bits, bits.type(None)))

    return types.intp(value), lower


@intrinsic
def count_lanes(typing: Any, mask: Any) -> Any:
    return types.intp(types.intp), lambda c, builder, s, values: builder.ctpop(values[0])


@intrinsic
def first_bit(typing: Any, mask: Any) -> Any:
    """The number of the lowest bit that is set. There must be one."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.intp(types.intp), lower


@inline
def first_lanes(count: int) -> int:
    """A mask of the first `count` lanes, or of all."""
    return (1 << min(count, 8)) - 1


@inline
def maximum(a: Vector, b: Vector) -> Vector:
    return where(above(a, b), a, b)


@inline
def minimum(a: Vector, b: Vector) -> Vector:
    return where(above(b, a), a, b)


@inline
def total(value: Vector) -> float:
    """The sum of the lanes, in a fixed order."""
    for axis in range(3):
        value = value + flip(value, axis)
    return lane(value, 0)


@inline
def largest(value: Vector) -> float:
    for axis in range(3):
        value = maximum(value, flip(value, axis))
    return lane(value, 0)
