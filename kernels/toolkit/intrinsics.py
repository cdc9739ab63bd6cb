"""Processor instructions that numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils

from episweep.kernels.toolkit.compiling import Unsigned, helper, intrinsic


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into the cache. An index past the end is harmless."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        call = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(call, [address, word(0), word(3), word(1)])  # to read, to keep, as data
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def add_to_bytes(_: Any, array: Any, start: Any, amount: Any) -> Any:
    """Add to four bytes of an array as to one integer, whose lowest byte is `array[start]`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data, word = context.make_array(array)(context, builder, arguments[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), word.as_pointer())
        total = builder.add(builder.load(address, align=1), builder.trunc(arguments[2], word))
        builder.store(total, address, align=1)
        return context.get_dummy_value()

    return types.void(array, types.uint64, types.int64), generate


@intrinsic
def _lowest(_: Any, mask: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.uint64), generate


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@intrinsic
def either(_: Any, test: Any, yes: Any, no: Any) -> Any:
    """`yes if test else no` for two of one type, where a branch could not be predicted."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    kind = types.unliteral(yes)
    return kind(types.boolean, kind, kind), generate


@intrinsic
def rarely(_: Any, test: Any) -> Any:
    """The test of an `if` that is seldom true, so that the registers go to the other branch."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(cgutils.bool_t, [cgutils.bool_t] * 2)
        expect = cgutils.get_or_insert_function(builder.module, shape, "llvm.expect.i1")
        return builder.call(expect, [arguments[0], cgutils.false_bit])

    return types.boolean(types.boolean), generate


@intrinsic
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of integers and arrays, these as pointers."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        values = cgutils.unpack_tuple(builder, given[1])
        for k, kind in enumerate(arguments):
            if isinstance(kind, types.Array):
                values[k] = context.make_array(kind)(context, builder, values[k]).data
        shape = ir.FunctionType(ir.VoidType(), [each.type for each in values])
        builder.call(builder.inttoptr(given[0], shape.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate


@helper
def take_lowest(mask: Unsigned) -> tuple[Unsigned, int]:
    """A mask that is not zero without its lowest bit, and that bit's place."""
    return mask & (mask - uint64(1)), _lowest(mask)
