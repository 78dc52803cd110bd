"""Eight float32 lanes as one value in a kernel: the eight cells of an oct, in a vector register.

Lane 4x + 2y + z holds the cell at (x, y, z) in the oct; a force or a momentum takes the first three
lanes. `+ - * /` work lane by lane, with numbers too. LLVM maps these operations to whatever
vector unit the CPU has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from nova_mpi.compiled.jit import inline

Vector = Any  # for annotations: it exists only inside kernels
intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument

_INDEX = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), 8)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _shuffle(builder: Any, value: Any, lanes: list[int], second: Any = None) -> Any:
    """Lanes past the end of `value` are those of `second`, or zero."""
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(value, second or value.type(None), mask)


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values as vectors; a number goes into every lane."""
    result = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != _vector:
            number = context.cast(builder, value, kind, types.float32)
            value = _shuffle(
                builder, builder.insert_element(_FLOATS(None), number, _INDEX(0)), [0] * 8
            )
        result.append(value)
    return result


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, values)


def _as_mask(builder: Any, test: Any) -> Any:
    return builder.zext(builder.bitcast(test, ir.IntType(8)), cgutils.intp_t)


def _nearest_integers(builder: Any, value: Any) -> Any:
    return builder.fptosi(_call(builder, "rint.v8f32", value), ir.VectorType(_INDEX, 8))


def _define_operator(function: Any, instruction: str) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return _vector(*map(types.unliteral, arguments)) if _vector in arguments else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, signature.args, values))

    for pair in (_vector, _vector), (_vector, types.Number), (types.Number, _vector):
        lower_builtin(function, *pair)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any, width: int = 8) -> Any:
    """To the run of `width` items of the array `values[0]` whose number is `values[1]`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    item = context.get_data_type(signature.args[0].dtype)
    first = builder.gep(data, [builder.mul(row, row.type(width))])
    return builder.bitcast(first, ir.VectorType(item, width).as_pointer())


def _holds(field: Any, dtype: Any = types.float32) -> bool:
    return bool(field.dtype == dtype and field.is_c_contig)


@intrinsic
def load(typing: Any, field: Any, row: Any) -> Any:
    """The `row`-th run of eight values of a contiguous float32 array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=4)

    return (_vector(field, row), lower) if _holds(field) else None


@intrinsic
def load_integers(typing: Any, field: Any, row: Any) -> Any:
    """As `load`, from an int64 array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = builder.load(_row_pointer(context, builder, signature, values), align=8)
        return builder.sitofp(integers, _FLOATS)

    return (_vector(field, row), lower) if _holds(field, types.int64) else None


@intrinsic
def store(typing: Any, field: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=4)

    return (types.void(field, row, _vector), lower) if _holds(field) else None


@intrinsic
def load_xyz(typing: Any, field: Any, row: Any) -> Any:
    """The `row`-th run of three values. The other lanes are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        three = builder.load(_row_pointer(context, builder, signature, values, 3), align=4)
        return _shuffle(builder, three, [0, 1, 2, 3, 3, 3, 3, 3])

    return (_vector(field, row), lower) if _holds(field) else None


@intrinsic
def peek_xyz(typing: Any, field: Any, row: Any) -> Any:
    """As `load_xyz`, in one instruction: lane 3 gets the next value, which must exist."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, values, 3)
        pointer = builder.bitcast(pointer, ir.VectorType(ir.FloatType(), 4).as_pointer())
        return _shuffle(builder, builder.load(pointer, align=4), list(range(8)))

    return (_vector(field, row), lower) if _holds(field) else None


@intrinsic
def store_xyz(typing: Any, field: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, values, 3)
        builder.store(_shuffle(builder, values[2], [0, 1, 2]), pointer, align=4)

    return (types.void(field, row, _vector), lower) if _holds(field) else None


@intrinsic
def add_rounded_xyz(typing: Any, field: Any, row: Any, value: Any) -> Any:
    """Adds the nearest integers to the `row`-th run of three uint32, which wrap."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        steps = _nearest_integers(builder, values[2])
        pointer = _row_pointer(context, builder, signature, values, 3)
        moved = builder.add(builder.load(pointer, align=4), _shuffle(builder, steps, [0, 1, 2]))
        builder.store(moved, pointer, align=4)

    return (types.void(field, row, _vector), lower) if _holds(field, types.uint32) else None


@intrinsic
def store_interleaved(typing: Any, field: Any, row: Any, x: Any, y: Any, z: Any) -> Any:
    """Fills the `row`-th run of 24 values with (x, y, z) of each lane in turn."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = list(range(16))
        xy, z = _shuffle(builder, values[2], both, values[3]), _shuffle(builder, values[4], both)
        mixed = _shuffle(builder, xy, [8 * axis + i for i in range(8) for axis in range(3)], z)
        builder.store(mixed, _row_pointer(context, builder, signature, values, 24), align=4)

    return (types.void(field, row, x, y, z), lower) if _holds(field) else None


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _vectors(context, builder, signature.args, values)[0]

    return _vector(number), lower


@intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    return types.float32(_vector, types.intp), lambda c, builder, s, v: builder.extract_element(*v)


@intrinsic
def flip(typing: Any, value: Any, axis: Any) -> Any:
    """The mirror image along axis 0, 1 or 2. With a constant axis it is one instruction."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, axis = values
        x, y, z = (_shuffle(builder, vector, [i ^ bit for i in range(8)]) for bit in (4, 2, 1))
        y_or_z = builder.select(builder.icmp_signed("==", axis, axis.type(1)), y, z)
        return builder.select(builder.icmp_signed("==", axis, axis.type(0)), x, y_or_z)

    return _vector(_vector, types.intp), lower


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes whose bit is set in `mask`, and `other` in the rest."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.trunc(values[0], ir.IntType(8))
        options = _vectors(context, builder, signature.args[1:], values[1:])
        return builder.select(builder.bitcast(bits, ir.VectorType(cgutils.bool_t, 8)), *options)

    return _vector(types.intp, chosen, other), lower


@intrinsic
def above(typing: Any, left: Any, right: Any) -> Any:
    """A mask of the lanes in which left > right."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        test = builder.fcmp_ordered(">", *_vectors(context, builder, signature.args, values))
        return _as_mask(builder, test)

    return types.intp(left, right), lower


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """Correctly rounded, unlike the CPUs' quick reciprocal roots, which differ by maker."""
    return _vector(_vector), lambda c, builder, s, values: _call(builder, "sqrt.v8f32", values[0])


def _item_pointer(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """To item [`values[1]`, `values[2]`] of the array `values[0]`, as the start of a vector."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    item = cgutils.get_item_pointer(context, builder, signature.args[0], array, index)
    return builder.bitcast(item, kind.as_pointer())


@intrinsic
def load_at(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """`table[row, column : column + 8]`. An int32 keeps its bits, to be moved but not summed."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_item_pointer(context, builder, signature, values, _FLOATS), align=4)

    fits = _holds(table) or _holds(table, types.int32)
    return (_vector(table, row, column), lower) if fits else None


@intrinsic
def store_at(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _item_pointer(context, builder, signature, values, _FLOATS)
        builder.store(values[3], pointer, align=4)

    fits = _holds(table) or _holds(table, types.int32)
    return (types.void(table, row, column, _vector), lower) if fits else None


@intrinsic
def add_rounded_at(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    """Adds the nearest integers, which must be below 2³¹, to eight items of an int64 table."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = ir.VectorType(ir.IntType(64), 8)
        pointer = _item_pointer(context, builder, signature, values, wide)
        terms = builder.sext(_nearest_integers(builder, values[3]), wide)
        builder.store(builder.add(builder.load(pointer, align=8), terms), pointer, align=8)

    return (types.void(table, row, column, _vector), lower) if _holds(table, types.int64) else None


@intrinsic
def _permute(typing: Any, value: Any, lanes: Any) -> Any:
    """`lanes` holds integers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result, lanes = _FLOATS(None), builder.bitcast(values[1], ir.VectorType(_INDEX, 8))
        if "+avx2" in context.codegen().magic_tuple()[2]:  # LLVM would not find this instruction
            return _call(builder, "x86.avx2.permps", values[0], lanes)
        for i in map(_INDEX, range(8)):
            item = builder.extract_element(values[0], builder.extract_element(lanes, i))
            result = builder.insert_element(result, item, i)
        return result

    return _vector(_vector, _vector), lower


_CLEAR_BITS = ~np.arange(256)[:, None] >> np.arange(8) & 1
_SET_LANES_FIRST = np.argsort(_CLEAR_BITS, axis=1, kind="stable").astype(np.int32)


@inline
def packed(value: Vector, mask: int) -> Vector:
    """The lanes whose bit is set in `mask`, in order, and then the rest."""
    return _permute(value, load_at(_SET_LANES_FIRST, mask, 0))


@intrinsic
def nonzero(typing: Any, integers: Any) -> Any:
    """A mask of the lanes in which any bit is set."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.VectorType(_INDEX, 8))
        return _as_mask(builder, builder.icmp_signed("!=", bits, bits.type(None)))

    return types.intp(_vector), lower


@intrinsic
def count_lanes(typing: Any, mask: Any) -> Any:
    return types.intp(types.intp), lambda c, builder, s, values: builder.ctpop(values[0])


@inline
def first_lanes(count: int) -> int:
    """A mask of the first `count` lanes, or of all."""
    return (1 << min(count, 8)) - 1


@inline
def maximum(a: Vector, b: Vector) -> Vector:
    return where(above(a, b), a, b)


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


@inline
def magnitude(value: Vector) -> Vector:
    return maximum(value, 0.0 - value)
