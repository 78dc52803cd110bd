"""Addresses and C functions, for kernels.

An address does not keep its array alive: the array must be used again after it.
"""

import ctypes
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from nova_mpi.compiled.jit import inline, routine
from nova_mpi.compiled.lanes import intrinsic, item_pointer

libc = ctypes.CDLL(None)
MOST_TABLES = 3
_CACHE_LINE = 64
_HUGE_PAGE, _MADV_HUGEPAGE = 1 << 21, 14  # Linux's; elsewhere the advice fails, and does no harm


def bind(library: ctypes.CDLL, name: str, arguments: int, result: Any = types.intc) -> Any:
    """A C function whose arguments are all ints, pointers or handles, one register each."""
    llvm.add_symbol(f"nova_{name}", ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    return types.ExternalFunction(f"nova_{name}", result(*[types.intp] * arguments))


copy_memory = bind(libc, "memmove", 3)
_advise = bind(libc, "madvise", 3)


@intrinsic
def address_of(typing: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.ptrtoint(data, cgutils.intp_t)

    return types.intp(array), lower


@intrinsic
def pointer(typing: Any, address: Any, dtype: Any) -> Any:
    """Index it to reach the numbers from `address` on."""
    kind = types.CPointer(dtype.instance_type)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(types.intp, dtype), lower


@intrinsic
def items(typing: Any, array: Any) -> Any:
    """Index it to reach a contiguous array's items, as if it were flat. No index is negative, and
    the code for a row of known length is shorter than numba's."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), lower) if array.is_c_contig else None


@intrinsic
def tables(typing: Any, arrays: Any) -> Any:
    """For a tuple of contiguous arrays: the address of each, and the bytes in one of its rows.

    The result has one type whatever the arrays are, so one routine serves all. An array with no
    rows counts as having no bytes in a row, as do those that pad the tuple to `MOST_TABLES`.
    """
    pair = types.UniTuple(types.intp, 2)
    kind = types.UniTuple(pair, MOST_TABLES)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = cgutils.intp_t(0)
        pairs = [(zero, zero)] * MOST_TABLES
        for i, value in enumerate(cgutils.unpack_tuple(builder, values[0])):
            array = context.make_array(arrays[i])(context, builder, value)
            rows, *shape = cgutils.unpack_tuple(builder, array.shape)
            width = array.itemsize
            for length in shape:
                width = builder.mul(width, length)
            width = builder.select(builder.icmp_signed(">", rows, zero), width, zero)
            pairs[i] = builder.ptrtoint(array.data, cgutils.intp_t), width
        return context.make_tuple(builder, kind, [cgutils.pack_array(builder, p) for p in pairs])

    return (kind(arrays), lower) if all(array.is_c_contig for array in arrays) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Asks for an item of a flattened array to be brought into the cache, and does not wait. The
    item need not exist."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        item = builder.bitcast(item_pointer(context, builder, signature, values), cgutils.voidptr_t)
        arguments = item, *map(cgutils.int32_t, (0, 3, 1))  # to read, to keep, and data
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        function = builder.module.declare_intrinsic("llvm.prefetch", [item.type], kind)
        builder.call(function, arguments)

    return types.void(array, index), lower


@inline
def prefer_huge_pages(array: np.ndarray) -> None:
    """As numpy does for a large new array."""
    start, size = address_of(array), array.size * array.itemsize
    if size > 2 * _HUGE_PAGE:
        _advise(start + _HUGE_PAGE - start % _HUGE_PAGE, size - _HUGE_PAGE, _MADV_HUGEPAGE)


@inline
def clear(array: np.ndarray) -> None:
    """Fills a new array with zeros."""
    prefer_huge_pages(array)
    data = pointer(address_of(array), np.uint8)
    for i in range(array.size * array.itemsize):
        data[i] = 0


@routine
def aligned(count: int, dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line, so that no row of a field straddles two."""
    spare = np.empty(count + _CACHE_LINE // 4, dtype)
    start = -address_of(spare) % _CACHE_LINE // spare.itemsize
    return spare[start : start + count]


@routine
def empty_field(rows: int) -> np.ndarray:
    """Eight float32 for each row. Those of the void, row 0, are zero."""
    field = np.empty((rows, 8), np.float32)
    prefer_huge_pages(field)
    for cell in range(8 if rows else 0):
        field[0, cell] = 0
    return field
