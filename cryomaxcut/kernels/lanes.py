"""Explicit SIMD vectors for numba kernels, and the decorator that every kernel uses.

LLVM does not vectorise short loops over a fixed number of lanes, so these intrinsics emit vector
instructions directly. They compile on any processor: LLVM splits vectors that are too wide.
Arrays are C-contiguous float32, and offsets count floats from the start, unchecked.
"""

from __future__ import annotations

import operator
from typing import Any, Callable

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

intrinsic: Any = numba.extending.intrinsic  # callers leave out the first argument, which a type checker cannot know
_FAST = {"contract", "reassoc", "nsz", "arcp", "afn"}
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` to run without the GIL, cached on disk wherever a cache can be written."""
    options: dict[str, Any] = dict(nogil=True, fastmath=_FAST, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@kernel
def start_numba() -> None:
    """Do nothing. Whichever kernel a process calls first takes up to a second, in which numba sets itself up."""


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel's innermost loop."""
    return numba.njit(inline="always", fastmath=_FAST, error_model="numpy")(function)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """The same without values."""
    return _aligned(np.empty, shape, np.float32)


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = allocate(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Vector(types.Type):
    """The numba type of `width` float32 lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.width))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, target: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), target.as_pointer())


def _shuffle(builder: Any, vector: Any, pattern: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(pattern)), pattern))


def _widen(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    single = builder.insert_element(ir.Constant(ir.VectorType(_FLOAT, 1), None), scalar, _INDEX(0))
    return _shuffle(builder, single, [0] * width)


def _loader(count: int, pattern: list[int]) -> Any:
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _pointer(context, builder, signature, args, ir.VectorType(_FLOAT, count))
            return _shuffle(builder, builder.load(pointer, align=4), pattern)

        return Vector(len(pattern))(array, offset), emit

    return intrinsic(load)


load16 = _loader(16, list(range(16)))
load8 = _loader(8, list(range(8)))
load_pair = _loader(2, [0, 1] * 4)  # one complex number in 4 complex lanes
load_pairs = _loader(4, [0, 1] * 4 + [2, 3] * 4)  # two of them, each in 4
# One of the 4 complex lanes of two pixels, in all the lanes of that pixel.
load_lane0, load_lane1, load_lane2, load_lane3 = (
    _loader(16, [2 * lane, 2 * lane + 1] * 4 + [2 * lane + 8, 2 * lane + 9] * 4) for lane in range(4)
)
load_swapped = _loader(16, [lane ^ 1 for lane in range(16)])  # the real and the imaginary parts
load_twice = _loader(8, list(range(8)) * 2)
load_quad = _loader(4, [0, 1, 2, 3] * 2)
load_one = _loader(1, [0] * 16)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """16 lanes that all hold `value`."""
    return Vector(16)(value), lambda context, builder, signature, args: _widen(context, builder, args[0], value, 16)


@intrinsic
def folded(_: Any, vector: Any) -> Any:
    """The sum of the two halves."""
    half = vector.width // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*(_shuffle(builder, args[0], list(range(first, first + half))) for first in (0, half)))

    return Vector(half)(vector), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args, args[2].type), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, vector), emit


@intrinsic
def subtract_four(_: Any, array: Any, target: Any, source: Any, factor: Any) -> Any:
    """In a float64 `array`, take `factor` times the four numbers at the offset `source` from those at `target`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, data = ir.VectorType(ir.DoubleType(), 4), context.make_array(array)(context, builder, args[0]).data
        to, of = (builder.bitcast(builder.gep(data, [offset]), kind.as_pointer()) for offset in args[1:3])
        factors = _shuffle(builder, builder.insert_element(ir.Constant(kind, None), args[3], _INDEX(0)), [0] * 4)
        product = builder.fmul(builder.load(of, align=8), factors, flags=("contract",))
        builder.store(builder.fsub(builder.load(to, align=8), product, flags=("contract",)), to, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, types.float64), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring that element's line into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, _INDEX(0), _INDEX(3), _INDEX(1)])  # for reading, into every level, as data
        return context.get_dummy_value()

    return types.none(array, offset), emit


@intrinsic
def where_greater(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """Lane by lane, `yes` where left > right, else `no`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (_widen(context, builder, v, t, left.width) for v, t in zip(args, signature.args))
        return builder.select(builder.fcmp_ordered(">", a, b), c, d)

    return left(left, right, yes, no), emit


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{vector.width}f32"), args)

    return vector(vector), emit


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = _widen(context, builder, args[1], right, left.width)
            return getattr(builder, instruction)(args[0], other, flags=("contract",))

        return left(left, right), emit

    # numba compares this signature, annotations included, with the lambda's.
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None

    for operation in operations:
        overload(operation)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul,), "fmul")
