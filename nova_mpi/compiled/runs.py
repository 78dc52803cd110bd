"""Neighbouring items of a flattened array as lanes, from any item on."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from nova_mpi.compiled.lanes import (
    INTEGERS,
    integers,
    intrinsic,
    item_pointer,
    lanes_of,
    run_at,
    shuffle,
    vector,
)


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
