"""The raw memory operations that the byte kernels are built on. Callers keep within bounds.

Kernels pass their helpers pointers, not arrays. Numba counts the references to an array argument, atomically and in
each call, which would make parsing a fifth slower.

Under `BOUNDS_CHECKED`, a pointer carries its array's length, and each operation raises IndexError unless all that it
may touch is inside the array. Otherwise no check is compiled.
"""

import operator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

from flowgauge.arrays import Array, Bytes
from flowgauge.jit import BOUNDS_CHECKED

Pointer: TypeAlias = Array
"""The address of an array's first item. It can be indexed, but has no length."""


class _CheckedPointer(types.CPointer):  # type: ignore[misc]
    """Numba's type of a pointer with a length."""

    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"checked {dtype}*"


class _CheckedPointerModel(models.StructModel):  # type: ignore[misc]
    """Its members are named as an array's are."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("nitems", types.intp)])


def _pointer(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        if not BOUNDS_CHECKED:
            return source.data
        return cgutils.make_anonymous_struct(builder, [source.data, source.nitems])

    return (_CheckedPointer if BOUNDS_CHECKED else types.CPointer)(array.dtype)(array), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any, items: Any) -> Any:
    """The address of `data[start]`, where those are the first two arguments, for an access to so many `items`."""
    data, start = arguments[0], context.cast(builder, arguments[1], signature.args[1], types.int64)
    if isinstance(signature.args[0], types.Array | _CheckedPointer):
        buffer = context.make_helper(builder, signature.args[0], data)
        data = buffer.data
        if BOUNDS_CHECKED:
            # The comparisons are unsigned, so a negative start or count is too large.
            starts_outside = builder.icmp_unsigned(">", start, buffer.nitems)
            ends_outside = builder.icmp_unsigned(">", items, builder.sub(buffer.nitems, start))
            with cgutils.if_unlikely(builder, builder.or_(starts_outside, ends_outside)):
                context.call_conv.return_user_exc(builder, IndexError, ("access is out of bounds",))
    return builder.gep(data, [start])


def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments, ir.IntType(64)(1))
    return context.unpack_value(builder, signature.return_type, address)


def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    address = _address(context, builder, signature, arguments, ir.IntType(64)(1))
    context.pack_value(builder, signature.args[2], arguments[2], address)


if BOUNDS_CHECKED:
    register_model(_CheckedPointer)(_CheckedPointerModel)
    lower_builtin(operator.getitem, _CheckedPointer, types.Integer)(_get_item)
    lower_builtin(operator.setitem, _CheckedPointer, types.Integer, types.Any)(_set_item)


def _find(typing_context: Any, data: Any, start: Any, end: Any, byte: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, end, byte = arguments
        size = builder.sub(end, start)
        address = _address(context, builder, signature, arguments, size)
        function_type = ir.FunctionType(address.type, [address.type, ir.IntType(32), start.type])
        memchr = cgutils.get_or_insert_function(builder.module, function_type, "memchr")
        found = builder.call(memchr, [address, byte, size])
        distance = builder.sub(builder.ptrtoint(found, start.type), builder.ptrtoint(address, start.type))
        return builder.select(cgutils.is_null(builder, found), end, builder.add(start, distance))

    return types.int64(data, types.int64, types.int64, types.int32), generate


def _loader(bits: int, result: Any) -> Any:
    def load(typing_context: Any, data: Any, start: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments, ir.IntType(64)(bits // 8))
            address = builder.bitcast(address, ir.IntType(bits).as_pointer())
            return builder.zext(builder.load(address, align=1), ir.IntType(64))

        return result(data, types.int64), generate

    return intrinsic(load)


if TYPE_CHECKING:

    def pointer(array: Array) -> Pointer:
        """For a contiguous array that is an argument of the kernel, so that its caller keeps it alive."""

    def find(data: Bytes | Pointer, start: int, end: int, byte: int) -> int:
        """The first offset of `byte` in `data[start:end]`, or `end`. Needs `start <= end`."""

    def byte(data: Bytes | Pointer, at: int) -> int:
        """`data[at]`, without the test for a negative index."""

    def word(data: Bytes | Pointer, start: int) -> np.uint64:
        """`data[start:start + 8]` as a little-endian integer."""

    def wide(number: Any) -> int:
        """An integer as int64, so that a kernel's variables keep one type."""

else:
    pointer, find, wide = intrinsic(_pointer), intrinsic(_find), np.int64
    byte, word = _loader(8, types.int64), _loader(64, types.uint64)
