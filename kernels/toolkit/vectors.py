"""Eight numbers as one value, for the loops that the compiler vectorises badly or not at all.

Operators act on each lane just as on a number, and repeat a number that stands beside a vector. A
processor with narrower registers works through the lanes in parts, and gets the same bits.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from episweep.kernels.toolkit.compiling import intrinsic

WIDTH = 8
Vector = Any

# The instruction for reals, and that for integers. Shifts fill in zeros.
_OPERATORS = {
    operator.add: ("fadd", "add"),
    operator.sub: ("fsub", "sub"),
    operator.mul: ("fmul", "mul"),
    operator.truediv: ("fdiv", None),
    operator.and_: (None, "and_"),
    operator.or_: (None, "or_"),
    operator.lshift: (None, "shl"),
    operator.rshift: (None, "lshr"),
}


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vector of {dtype}")


@register_model(_Vector)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, WIDTH))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    if given == wanted:
        return value
    number = context.cast(builder, value, given, wanted.dtype)
    vector = context.get_value_type(wanted)(ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _address(context: Any, builder: Any, array: Any, arguments: Any) -> Any:
    if array.layout != "C":
        raise TypeError(f"A vector needs a contiguous array, not {array}.")
    data = context.make_array(array)(context, builder, arguments[0]).data
    lanes = context.get_value_type(_Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), lanes.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """`array[start : start + WIDTH]`, all of which must exist."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments), align=1)

    return _Vector(array.dtype)(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """`array[start : start + WIDTH] = values`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments), align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, _Vector(array.dtype)), generate


@intrinsic
def repeat(_: Any, number: Any) -> Any:
    """The number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[0], number, signature.return_type)

    return _Vector(number)(number), generate


@intrinsic
def view(_: Any, value: Any, dtype: Any) -> Any:
    """A vector's or a number's bits as another type of the same size.

    It compiles much sooner than numba's method of that name.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    kind = dtype.instance_type
    return (_Vector(kind) if isinstance(value, _Vector) else kind)(value, dtype), generate


def _declare(operation: Any, for_reals: str | None, for_integers: str | None) -> None:
    def instruction(kind: _Vector) -> Any:
        return for_reals if isinstance(kind.dtype, types.Float) else for_integers

    def result(left: Any, right: Any) -> _Vector | None:
        kind = left if isinstance(left, _Vector) else right
        return kind if isinstance(kind, _Vector) and instruction(kind) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        given = zip(arguments, signature.args, strict=True)
        operands = (_as_vector(context, builder, *each, kind) for each in given)
        return getattr(builder, instruction(kind))(*operands)

    type_callable(operation)(lambda _: result)
    for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *operands)(generate)


for _operation, _instructions in _OPERATORS.items():
    _declare(_operation, *_instructions)
