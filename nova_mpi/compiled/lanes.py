"""The two types that hold eight numbers as one value in a kernel, and their operators.

A `Vector` has float32 lanes, and `+ - * /`. `Integers` has 32-bit lanes, which wrap, and
`+ - * & | << >>`; the last shifts zeros in. Operators work lane by lane, and with a number too.
LLVM maps them to whatever vector unit the CPU has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

# For annotations: they exist only inside kernels.
Vector = Any
Integers = Any
intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument

INDEX = ir.IntType(32)
FLOATS, INTEGERS = ir.VectorType(ir.FloatType(), 8), ir.VectorType(INDEX, 8)


class Lanes(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(name=f"{item}x8")


vector, integers = Lanes(types.float32), Lanes(types.uint32)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, FLOATS if kind == vector else INTEGERS)


def lanes_of(array: Any) -> Lanes | None:
    """The type that holds eight items of a contiguous array."""
    kinds = {types.float32: vector, types.uint32: integers}
    return kinds.get(array.dtype) if array.is_c_contig else None


def shuffle(builder: Any, value: Any, lanes: list[int], second: Any = None) -> Any:
    """Lanes past the end of `value` are those of `second`, or zero."""
    mask = ir.Constant(ir.VectorType(INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(value, second or value.type(None), mask)


def as_lanes(context: Any, builder: Any, kinds: Any, values: Any, to: Lanes = vector) -> list[Any]:
    """The values in the type `to`; a number goes into every lane."""
    result = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != to:
            number, empty = context.cast(builder, value, kind, to.item), context.get_value_type(to)
            value = shuffle(builder, builder.insert_element(empty(None), number, INDEX(0)), [0] * 8)
        result.append(value)
    return result


def call(builder: Any, name: str, *values: Any) -> Any:
    """One of LLVM's own functions, whose result has the type of its first argument."""
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, values)


def nearest_integers(builder: Any, value: Any) -> Any:
    return builder.fptosi(call(builder, "rint.v8f32", value), INTEGERS)


def as_mask(builder: Any, test: Any) -> Any:
    return builder.zext(builder.bitcast(test, ir.IntType(8)), cgutils.intp_t)


def item_pointer(context: Any, builder: Any, signature: Any, values: Any, width: int = 1) -> Any:
    """To the item `width` × `values[1]` of the flattened array `values[0]`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(data, [builder.mul(index, index.type(width))])


def run_at(builder: Any, pointer: Any, item: Any, width: int = 8) -> Any:
    """A pointer to `width` items as one value."""
    return builder.bitcast(pointer, ir.VectorType(item, width).as_pointer())


def _define_operator(function: Any, for_floats: str | None, for_integers: str | None) -> None:
    instructions = {vector: for_floats, integers: for_integers}

    @infer_global(function)
    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = [kind for kind in set(arguments) if isinstance(kind, Lanes)]
            fits = len(kinds) == 1 and instructions[kinds[0]]
            return kinds[0](*map(types.unliteral, arguments)) if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        operands = as_lanes(context, builder, signature.args, values, kind)
        return getattr(builder, str(instructions[kind]))(*operands)

    for pair in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *pair)(lower)


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", None)
_define_operator(operator.and_, None, "and_")
_define_operator(operator.or_, None, "or_")
_define_operator(operator.lshift, None, "shl")
_define_operator(operator.rshift, None, "lshr")
