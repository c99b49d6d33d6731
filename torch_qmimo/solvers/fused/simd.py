"""Teaches Numba explicit SIMD vectors and bare pointers.

The loops here are a few vectors long, too short for LLVM's auto-vectoriser to pay off, and Numba's
arrays are too heavy to pass between small functions. A vector loaded from complex data holds real
and imaginary parts in turn. Nothing checks bounds: `workspace.py` pads every row to whole vectors.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Names for annotations. Inside compiled code they have the Numba types below.
Vector: TypeAlias = Any
Pointer: TypeAlias = Any
Matrix: TypeAlias = Any

VECTOR_BYTES = 64 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 32
INT32 = ir.IntType(32)

# Nothing here allocates, and counting references to arrays would take longer than the arithmetic.
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
compiled = njit(no_cpython_wrapper=True, **OPTIONS)
inlined = njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = getattr(dtype, "underlying_float", dtype)
        self.lanes = 8 * VECTOR_BYTES // self.dtype.bitwidth
        self.llvm = ir.VectorType(
            ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.lanes
        )
        self.suffix = f"v{self.lanes}f{self.dtype.bitwidth}"
        super().__init__(f"Vector({self.dtype})")


class MatrixType(types.Type):
    """A pointer and a row stride. `matrix[row]` is a pointer."""

    def __init__(self, dtype: Any) -> None:
        self.row = types.CPointer(dtype)
        super().__init__(f"Matrix({dtype})")


register_model(VectorType)(lambda manager, vector: models.PrimitiveModel(manager, vector, vector.llvm))
register_model(MatrixType)(
    lambda manager, matrix: models.StructModel(
        manager, matrix, [("data", matrix.row), ("stride", types.intp)]
    )
)


def _emits(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result = emit(builder, *values)
        return context.get_dummy_value() if signature.return_type is types.none else result

    return signature, generate


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(order)), order))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    if isinstance(kind, VectorType):
        return value
    one = builder.insert_element(
        vector.llvm(ir.Undefined), context.cast(builder, value, kind, vector.dtype), INT32(0)
    )
    return _shuffle(builder, one, one, [0] * vector.lanes)


def _address(builder: Any, pointer: Any, index: Any, llvm: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), llvm.as_pointer())


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [x.type for x in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _binary(functions: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Defines `functions` on two vectors, or a vector and a number."""

    def typer(first: Any, second: Any) -> Any:
        vectors = {kind for kind in (first, second) if isinstance(kind, VectorType)}
        return vectors.pop() if len(vectors) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *x, signature.return_type) for x in operands))

    for function in functions:
        type_callable(function)(lambda context: typer)
        for kinds in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
            lower_builtin(function, *kinds)(lower)


def maximum(first: Vector, second: Vector) -> Vector:
    raise TypeError("only for compiled code")


def minimum(first: Vector, second: Vector) -> Vector:
    raise TypeError("only for compiled code")


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


_binary([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_binary([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_binary([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_binary([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))
_binary([maximum], _larger)
_binary([minimum], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
# A comparison gives 1 or 0 in each lane.
_binary([operator.gt], lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), a.type))


@type_callable(operator.getitem)
def _type_row(context: Any) -> Any:
    return lambda matrix, row: matrix.row if isinstance(matrix, MatrixType) else None


def _row(builder: Any, matrix: Any, row: Any) -> Any:
    data, stride = (builder.extract_value(matrix, field) for field in range(2))
    return builder.gep(data, [builder.mul(row, stride)])


@lower_builtin(operator.getitem, MatrixType, types.Integer)
def _lower_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _row(builder, *values)


@intrinsic
def matrix_at(_: Any, address: Any, stride: Any, example: Any) -> Any:
    """A matrix at a raw address or a pointer, with the element type of the array or pointer `example`."""
    matrix, is_pointer = MatrixType(example.dtype), isinstance(address, types.CPointer)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = values[0] if is_pointer else builder.inttoptr(values[0], context.get_value_type(matrix.row))
        return cgutils.make_anonymous_struct(builder, [data, values[1]])

    return matrix(address if is_pointer else types.intp, types.intp, example), emit


@intrinsic
def corner(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The part of a matrix that starts at this entry."""

    def emit(builder: Any, whole: Any, row: Any, column: Any) -> Any:
        return builder.insert_value(whole, builder.gep(_row(builder, whole, row), [column]), 0)

    return _emits(matrix(matrix, types.intp, types.intp), emit)


@intrinsic
def width(_: Any, pointer: Any) -> Any:
    """How many of the pointer's elements one vector holds."""
    return _emits(types.intp(pointer), lambda *_: cgutils.intp_t(8 * VECTOR_BYTES // pointer.dtype.bitwidth))


@intrinsic
def zeros(_: Any, pointer: Any) -> Any:
    vector = VectorType(pointer.dtype)
    return _emits(vector(pointer), lambda *_: vector.llvm(None))


@intrinsic
def lane_numbers(_: Any, pointer: Any) -> Any:
    vector = VectorType(pointer.dtype)
    return _emits(vector(pointer), lambda *_: vector.llvm([float(lane) for lane in range(vector.lanes)]))


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    vector = VectorType(pointer.dtype)
    return _emits(
        vector(pointer, types.intp), lambda b, p, i: b.load(_address(b, p, i, vector.llvm), align=4)
    )


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    vector = VectorType(pointer.dtype)
    return _emits(
        types.none(pointer, types.intp, vector),
        lambda b, p, i, x: b.store(x, _address(b, p, i, vector.llvm), align=4),
    )


def _masked(builder: Any, kind: Any, pointer: Any, index: Any, stop: Any) -> tuple[Any, Any, Any]:
    """The address, the alignment and the mask of the elements before `stop`."""
    vector = VectorType(kind.dtype)
    integers, lanes_each = ir.VectorType(INT32, vector.lanes), kind.dtype.bitwidth // vector.dtype.bitwidth
    count = builder.insert_element(integers(None), builder.trunc(builder.sub(stop, index), INT32), INT32(0))
    elements = integers([lane // lanes_each for lane in range(vector.lanes)])
    mask = builder.icmp_signed("<", elements, _shuffle(builder, count, count, [0] * vector.lanes))
    return _address(builder, pointer, index, vector.llvm), INT32(4), mask


@intrinsic
def load_part(_: Any, pointer: Any, index: Any, stop: Any) -> Any:
    """Touches nothing from `stop` on, and has zeros there."""
    vector = VectorType(pointer.dtype)

    def emit(builder: Any, *place: Any) -> Any:
        arguments = (*_masked(builder, pointer, *place), vector.llvm(None))
        return _call(builder, f"masked.load.{vector.suffix}.p0", vector.llvm, *arguments)

    return _emits(vector(pointer, types.intp, types.intp), emit)


@intrinsic
def store_part(_: Any, pointer: Any, index: Any, stop: Any, value: Any) -> Any:
    """Touches nothing from `stop` on."""

    def emit(builder: Any, *values: Any) -> Any:
        arguments = (values[-1], *_masked(builder, pointer, *values[:-1]))
        return _call(builder, f"masked.store.{value.suffix}.p0", ir.VoidType(), *arguments)

    return _emits(types.none(pointer, types.intp, types.intp, value), emit)


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    def emit(builder: Any, pointer: Any, index: Any) -> Any:
        address = _address(builder, pointer, index, ir.IntType(8))
        # For reading, into the second cache, as data.
        return _call(builder, "prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    return _emits(types.none(pointer, types.intp), emit)


@intrinsic
def transpose_tile(_: Any, source: Any, out: Any) -> Any:
    """Of the square that is one vector wide. `out` may be `source`."""
    vector = VectorType(source.row.dtype)
    lanes_each = source.row.dtype.bitwidth // vector.dtype.bitwidth
    size = vector.lanes // lanes_each

    def emit(builder: Any, source: Any, out: Any) -> None:
        def address(matrix: Any, row: int) -> Any:
            return builder.bitcast(_row(builder, matrix, cgutils.intp_t(row)), vector.llvm.as_pointer())

        def interleaved(first: Any, second: Any, start: int) -> Any:
            elements = (start + i // 2 + i % 2 * size for i in range(size))
            order = (element * lanes_each + lane for element in elements for lane in range(lanes_each))
            return _shuffle(builder, first, second, order)

        rows, half = [builder.load(address(source, row), align=4) for row in range(size)], size // 2
        for _stage in range(size.bit_length() - 1):
            rows = [interleaved(rows[i], rows[i + half], start) for i in range(half) for start in (0, half)]
        for row, value in enumerate(rows):
            builder.store(value, address(out, row), align=4)

    return _emits(types.none(source, out), emit)


@intrinsic
def load_twice(_: Any, pointer: Any, index: Any) -> Any:
    """Half a vector of reals with each one repeated, to scale a vector of complex numbers."""
    vector = VectorType(pointer.dtype)

    def emit(builder: Any, pointer: Any, index: Any) -> Any:
        half = builder.load(
            _address(builder, pointer, index, ir.VectorType(vector.llvm.element, vector.lanes // 2)), align=4
        )
        return _shuffle(builder, half, half, (lane // 2 for lane in range(vector.lanes)))

    return _emits(vector(pointer, types.intp), emit)


@intrinsic
def add_pairs(_: Any, first: Any, second: Any) -> Any:
    """The sums of neighbouring lanes of `first`, then those of `second`."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.fadd(*(_shuffle(builder, a, b, range(start, 2 * first.lanes, 2)) for start in (0, 1)))

    return _emits(first(first, first), emit)


@intrinsic
def times_i(_: Any, vector: Any) -> Any:
    def emit(builder: Any, z: Any) -> Any:
        swapped = _shuffle(builder, z, z, (lane ^ 1 for lane in range(vector.lanes)))
        return builder.fmul(swapped, vector.llvm([-1.0, 1.0] * (vector.lanes // 2)), flags=["contract"])

    return _emits(vector(vector), emit)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(_: Any, vector: Any) -> Any:
        def emit(builder: Any, x: Any) -> Any:
            while (half := x.type.count // 2) >= 1:
                x = combine(
                    builder, *(_shuffle(builder, x, x, range(start, start + half)) for start in (0, half))
                )
            return builder.extract_element(x, INT32(0))

        return _emits(vector.dtype(vector), emit)

    return intrinsic(reduce)


lane_sum = _reduction(lambda builder, a, b: builder.fadd(a, b))
lane_max = _reduction(_larger)


@intrinsic
def select(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `condition` is positive."""
    return _emits(
        chosen(condition, chosen, otherwise),
        lambda builder, x, a, b: builder.select(builder.fcmp_ordered(">", x, x.type(None)), a, b),
    )


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return _emits(vector(vector), lambda builder, x: _call(builder, f"sqrt.{vector.suffix}", x.type, x))


@intrinsic
def nearest(_: Any, vector: Any) -> Any:
    return _emits(vector(vector), lambda builder, x: _call(builder, f"rint.{vector.suffix}", x.type, x))


def _float_layout(vector: VectorType) -> tuple[Any, Any, Any]:
    """The integer vector of the same size, the mantissa's bits, and the exponent's bias."""
    integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)
    mantissa, bias = (23, 127) if vector.dtype.bitwidth == 32 else (52, 1023)
    return integers, integers([mantissa] * vector.lanes), integers([bias] * vector.lanes)


@intrinsic
def exponent(_: Any, vector: Any) -> Any:
    """⌊log₂ x⌋ for positive x."""
    integers, mantissa, bias = _float_layout(vector)
    return _emits(
        vector(vector),
        lambda b, x: b.sitofp(b.sub(b.lshr(b.bitcast(x, integers), mantissa), bias), vector.llvm),
    )


@intrinsic
def power_of_two(_: Any, vector: Any) -> Any:
    """2ˣ for whole x within the exponent's range."""
    integers, mantissa, bias = _float_layout(vector)
    return _emits(
        vector(vector),
        lambda b, x: b.bitcast(b.shl(b.add(b.fptosi(x, integers), bias), mantissa), vector.llvm),
    )


@intrinsic
def epsilon(_: Any, vector: Any) -> Any:
    """The spacing of the vector's floats at 1."""
    return _emits(
        types.float64(vector),
        lambda *_: ir.DoubleType()(2.0 ** (-23 if vector.dtype.bitwidth == 32 else -52)),
    )
