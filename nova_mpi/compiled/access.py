"""Between arrays and lanes. `load` and `store` go by rows of a field; `peek`, `read` and `write`
start at any item of a flattened array."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from nova_mpi.compiled.lanes import (
    FLOATS,
    INDEX,
    INTEGERS,
    as_mask,
    integers,
    intrinsic,
    item_pointer,
    lanes_of,
    nearest_integers,
    run_at,
    shuffle,
    vector,
)


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any, width: int = 8) -> Any:
    """To the run of `width` items of the array `values[0]` whose number is `values[1]`."""
    item = context.get_data_type(signature.args[0].dtype)
    return run_at(builder, item_pointer(context, builder, signature, values, width), item, width)


def _holds(field: Any, dtype: Any = types.float32) -> bool:
    return bool(field.dtype == dtype and field.is_c_contig)


@intrinsic
def load(typing: Any, field: Any, row: Any) -> Any:
    """The `row`-th run of eight values of a contiguous float32 or uint32 array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=4)

    return (kind(field, row), lower) if (kind := lanes_of(field)) else None


@intrinsic
def load_integers(typing: Any, field: Any, row: Any, offset: Any) -> Any:
    """As `load`, from an int64 array. The `offset` is taken away before anything is rounded."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # By halves, since AVX2 cannot convert 64 bits.
        halves = builder.bitcast(
            _wide_row(context, builder, signature, values), ir.VectorType(INDEX, 16)
        )
        low, high = (shuffle(builder, halves, list(range(k, 16, 2))) for k in range(2))
        high = builder.sitofp(builder.add(high, builder.lshr(low, INTEGERS([31] * 8))), FLOATS)
        return builder.fadd(builder.fmul(high, FLOATS([2.0**32] * 8)), builder.sitofp(low, FLOATS))

    return (vector(field, row, types.int64), lower) if _holds(field, types.int64) else None


@intrinsic
def at_least(typing: Any, field: Any, row: Any, least: Any) -> Any:
    """A mask of the items in a row of an int64 array that are not below `least`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        excess = _wide_row(context, builder, signature, values)
        return as_mask(builder, builder.icmp_signed(">=", excess, excess.type(None)))

    return (types.intp(field, row, types.int64), lower) if _holds(field, types.int64) else None


def _wide_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Eight int64, less `values[2]`."""
    wide = builder.load(_row_pointer(context, builder, signature, values), align=8)
    offset = builder.insert_element(wide.type(None), values[2], INDEX(0))
    return builder.sub(wide, shuffle(builder, offset, [0] * 8))


@intrinsic
def store(typing: Any, field: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=4)

    return (types.void(field, row, value), lower) if lanes_of(field) == value else None


@intrinsic
def load_xyz(typing: Any, field: Any, row: Any) -> Any:
    """The `row`-th run of three values. The other lanes are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        three = builder.load(_row_pointer(context, builder, signature, values, 3), align=4)
        return shuffle(builder, three, [0, 1, 2, 3, 3, 3, 3, 3])

    return (vector(field, row), lower) if _holds(field) else None


@intrinsic
def add_rounded_xyz(typing: Any, field: Any, row: Any, value: Any) -> Any:
    """Adds the nearest integers to the `row`-th run of three uint32, which wrap."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        steps = nearest_integers(builder, values[2])
        pointer = _row_pointer(context, builder, signature, values, 3)
        moved = builder.add(builder.load(pointer, align=4), shuffle(builder, steps, [0, 1, 2]))
        builder.store(moved, pointer, align=4)

    return (types.void(field, row, vector), lower) if _holds(field, types.uint32) else None


@intrinsic
def store_interleaved(typing: Any, field: Any, row: Any, x: Any, y: Any, z: Any) -> Any:
    """Fills the `row`-th run of 24 values with (x, y, z) of each lane in turn."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = list(range(16))
        xy, z = shuffle(builder, values[2], both, values[3]), shuffle(builder, values[4], both)
        mixed = shuffle(builder, xy, [8 * axis + i for i in range(8) for axis in range(3)], z)
        builder.store(mixed, _row_pointer(context, builder, signature, values, 24), align=4)

    return (types.void(field, row, x, y, z), lower) if _holds(field) else None


def _table_pointer(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """To item [`values[1]`, `values[2]`] of the array `values[0]`, as the start of a vector."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    item = cgutils.get_item_pointer(context, builder, signature.args[0], array, index)
    return builder.bitcast(item, kind.as_pointer())


@intrinsic
def load_at(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """`table[row, column : column + 8]`. An int32 keeps its bits, to be moved but not summed."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_table_pointer(context, builder, signature, values, FLOATS), align=4)

    fits = _holds(table) or _holds(table, types.int32)
    return (vector(table, row, column), lower) if fits else None


@intrinsic
def store_at(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _table_pointer(context, builder, signature, values, FLOATS)
        builder.store(values[3], pointer, align=4)

    fits = _holds(table) or _holds(table, types.int32)
    return (types.void(table, row, column, vector), lower) if fits else None


@intrinsic
def add_rounded_at(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    """Adds the nearest integers, which must be below 2³¹, to eight items of an int64 table."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = ir.VectorType(ir.IntType(64), 8)
        pointer = _table_pointer(context, builder, signature, values, wide)
        terms = builder.sext(nearest_integers(builder, values[3]), wide)
        builder.store(builder.add(builder.load(pointer, align=8), terms), pointer, align=8)

    return (types.void(table, row, column, vector), lower) if _holds(table, types.int64) else None


@intrinsic
def peek(typing: Any, array: Any, first: Any) -> Any:
    """Eight float32 or uint32, which must all exist."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = item_pointer(context, builder, signature, values)
        return builder.load(run_at(builder, pointer, pointer.type.pointee), align=4)

    return (kind(array, first), lower) if (kind := lanes_of(array)) else None


@intrinsic
def peek_four(typing: Any, array: Any, first: Any) -> Any:
    """Four float32. The other lanes are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = item_pointer(context, builder, signature, values)
        four = builder.load(run_at(builder, pointer, ir.FloatType(), 4), align=4)
        return shuffle(builder, four, list(range(8)))

    return (vector(array, first), lower) if lanes_of(array) == vector else None


@intrinsic
def poke_four(typing: Any, array: Any, first: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = run_at(
            builder, item_pointer(context, builder, signature, values), ir.FloatType(), 4
        )
        builder.store(shuffle(builder, values[2], [0, 1, 2, 3]), pointer, align=4)

    return (types.void(array, first, vector), lower) if lanes_of(array) == vector else None


@intrinsic
def read(typing: Any, array: Any, first: Any) -> Any:
    """Eight float32, uint32 or uint8. Past the array's end, the lanes are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, left, is_whole = _run(context, builder, signature, values)
        kind = pointer.type.pointee
        result, spare = (cgutils.alloca_once(builder, kind) for _ in range(2))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=1), result)
            with part:
                builder.store(kind(None), spare)
                cgutils.raw_memcpy(builder, spare, pointer, left, array.dtype.bitwidth // 8)
                builder.store(builder.load(spare), result)
        run = builder.load(result)
        return builder.zext(run, INTEGERS) if array.dtype == types.uint8 else run

    return (kind(array, types.intp), lower) if (kind := _lanes_or_bytes(array)) else None


@intrinsic
def write(typing: Any, array: Any, first: Any, value: Any) -> Any:
    """The reverse of `read`. Past the array's end, the lanes are left out."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, left, is_whole = _run(context, builder, signature, values)
        kind = pointer.type.pointee
        run = builder.trunc(values[2], kind) if array.dtype == types.uint8 else values[2]
        spare = cgutils.alloca_once(builder, kind)
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(run, pointer, align=1)
            with part:
                builder.store(run, spare)
                cgutils.raw_memcpy(builder, pointer, spare, left, array.dtype.bitwidth // 8)

    fits = _lanes_or_bytes(array) == value
    return (types.void(array, types.intp, value), lower) if fits else None


def _lanes_or_bytes(array: Any) -> Any:
    return integers if array.dtype == types.uint8 and array.is_c_contig else lanes_of(array)


def _run(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """A pointer to eight items, how many the array has from there, and whether that is enough."""
    size = context.make_array(signature.args[0])(context, builder, values[0]).nitems
    left, item = builder.sub(size, values[1]), context.get_data_type(signature.args[0].dtype)
    is_whole = builder.icmp_signed(">=", left, left.type(8))
    left = builder.select(builder.icmp_signed(">", left, left.type(0)), left, left.type(0))
    return run_at(builder, item_pointer(context, builder, signature, values), item), left, is_whole
