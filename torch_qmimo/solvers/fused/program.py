"""Runs an assembled record, a few samples at a time."""

from typing import Any, NamedTuple

import numpy as np

from torch_qmimo.solvers.fused.kernel import kernel
from torch_qmimo.solvers.fused.maths import exp, expm1, log, log1p
from torch_qmimo.solvers.fused.record import (
    ACROSS_LANES,
    DIVIDE,
    DOT,
    DOT_OVER_BATCH,
    EXP,
    EXPM1,
    FIRST_LANES,
    GREATER,
    LOAD,
    LOAD_GRADIENT,
    LOAD_SHARED,
    LOG,
    LOG1P,
    MATMUL,
    MAXIMUM,
    MINIMUM,
    ROOT,
    SELECT,
    STORE,
    SUBTRACT,
    SUM,
    TILE,
)
from torch_qmimo.solvers.fused.simd import (
    VECTOR_BYTES,
    Matrix,
    Pointer,
    Vector,
    compiled,
    corner,
    epsilon,
    inlined,
    lane_numbers,
    lane_sum,
    load,
    load_part,
    matrix_at,
    maximum,
    minimum,
    prefetch,
    select,
    sqrt,
    store,
    store_part,
    transpose_tile,
    width,
    zeros,
)

# Fewer numbers of a sample than this move one by one, and not by transposing tiles.
MIN_TILE = 4


class Program(NamedTuple):
    """Registers are given as offsets into one array of vectors."""

    runs: np.ndarray  # rows of the code, the first result, the shape of the operands, and the `Port`
    operands: np.ndarray  # of all runs in turn
    constants: np.ndarray  # in the precision to compute in
    samples_at_once: int
    registers: int


@inlined
def _exponential(code: int, x: Vector) -> Vector:
    limit = 87.0 if epsilon(x) > 1e-10 else 700.0
    x = minimum(limit, maximum(-limit, x))
    return exp(x) if code == EXP else expm1(x)


@inlined
def _result(code: int, values: Pointer, operands: Pointer, arity: int) -> Vector:
    x = load(values, operands[0])
    if code == SUM:
        for i in range(1, arity):
            x += load(values, operands[i])
        return x
    if code == DOT:
        # Two sums, to hide the latency of a multiply-add.
        x, other = x * load(values, operands[1]), zeros(values)
        for i in range(2, arity, 2):
            x, other = other + load(values, operands[i]) * load(values, operands[i + 1]), x
        return x if arity == 2 else x + other
    if arity == 1:
        if code == ROOT:
            return sqrt(x)
        if code == ACROSS_LANES:
            return zeros(values) + lane_sum(x)
        if code in (LOG, LOG1P):
            return log(x) if code == LOG else log1p(x)
        return _exponential(code, x) if code in (EXP, EXPM1) else x
    y = load(values, operands[1])
    if code == SELECT:
        return select(x, y, load(values, operands[2]))
    if code in (SUBTRACT, DIVIDE):
        return x - y if code == SUBTRACT else x / y
    if code == GREATER:
        return x > y
    # With `x` second, a NaN in it shows.
    return maximum(y, x) if code == MAXIMUM else minimum(y, x)


@inlined
def _loop(code: int, values: Pointer, operands: Matrix, arity: int, count: int, out: Pointer) -> None:
    for i in range(count):
        store(out, i * width(out), _result(code, values, operands[i], arity))


@compiled
def _compute(code: int, values: Pointer, operands: Matrix, arity: int, count: int, out: Pointer) -> None:
    """Constant arguments give each common operation a loop of its own, with no branch in it."""
    if code == DOT and arity == 2:
        _loop(np.intp(DOT), values, operands, np.intp(2), count, out)
    elif code == DOT and arity == 4:
        _loop(np.intp(DOT), values, operands, np.intp(4), count, out)
    elif code == DOT:
        _loop(np.intp(DOT), values, operands, arity, count, out)
    elif code == SUM and arity == 2:
        _loop(np.intp(SUM), values, operands, np.intp(2), count, out)
    elif code == SELECT:
        _loop(np.intp(SELECT), values, operands, np.intp(3), count, out)
    elif code in (SUBTRACT, DIVIDE, GREATER, MAXIMUM, MINIMUM):
        _loop(code, values, operands, np.intp(2), count, out)
    else:
        _loop(code, values, operands, arity, count, out)


@inlined
def _add_products(sums: Any, factor: Vector, others: Any) -> Any:
    return (
        sums[0] + factor * others[0],
        sums[1] + factor * others[1],
        sums[2] + factor * others[2],
        sums[3] + factor * others[3],
    )


@compiled
def _matmul(values: Pointer, operands: Matrix, rows: int, inner: int, columns: int, out: Matrix) -> None:
    """A tile that reaches past an edge repeats the last row or column."""
    nothing = (zeros(values), zeros(values), zeros(values), zeros(values))
    for column in range(0, columns, TILE):
        right = (
            column,
            min(column + 1, columns - 1),
            min(column + 2, columns - 1),
            min(column + 3, columns - 1),
        )
        for row in range(0, rows, TILE):
            left = (row, min(row + 1, rows - 1), min(row + 2, rows - 1), min(row + 3, rows - 1))
            a = b = c = d = nothing
            for i in range(inner):
                x, y = _four(values, operands, left, i), _four(values, corner(operands, rows, 0), right, i)
                a, b = _add_products(a, x[0], y), _add_products(b, x[1], y)
                c, d = _add_products(c, x[2], y), _add_products(d, x[3], y)
            _store_four(a, corner(out, left[0] * columns, 0), right)
            _store_four(b, corner(out, left[1] * columns, 0), right)
            _store_four(c, corner(out, left[2] * columns, 0), right)
            _store_four(d, corner(out, left[3] * columns, 0), right)


@inlined
def _store_four(sums: Any, out: Matrix, places: Any) -> None:
    for j in range(TILE):
        store(out[places[j]], 0, sums[j])


@inlined
def _four(values: Pointer, operands: Matrix, rows: Any, i: int) -> Any:
    first, second = load(values, operands[rows[0]][i]), load(values, operands[rows[1]][i])
    return first, second, load(values, operands[rows[2]][i]), load(values, operands[rows[3]][i])


@inlined
def _fetch_next_block(tensor: Matrix, first: int, count: int) -> None:
    """A tile's worth of it, in the order of its memory, since the hardware does not foresee a tile's rows."""
    lanes = width(tensor[0])
    for i in range(first, min(first + lanes, count)):
        prefetch(tensor[lanes], i * lanes)


@compiled
def _load(source: Matrix, rows: int, count: int, repeat: bool, out: Matrix) -> None:
    """Lanes past the last row repeat it, or else hold zeros."""
    lanes = width(out[0])
    if count < MIN_TILE:
        for i in range(count):
            for lane in range(lanes):
                out[i][lane] = source[min(lane, rows - 1)][i] if repeat or lane < rows else 0
        return
    for i in range(0, count, lanes):
        tile = corner(out, i, 0)
        _fetch_next_block(source, i, count)
        if rows == lanes and i + lanes <= count:
            transpose_tile(corner(source, 0, i), tile)
            continue
        for lane in range(lanes):
            stop = count if repeat or lane < rows else 0
            store(tile[lane], 0, load_part(source[min(lane, rows - 1)], i, stop))
        transpose_tile(tile, tile)


@compiled
def _store(values: Pointer, operands: Pointer, rows: int, count: int, tile: Matrix, out: Matrix) -> None:
    lanes = width(values)
    if count < MIN_TILE:
        for i in range(count):
            for lane in range(rows):
                out[lane][i] = values[np.intp(operands[i]) + lane]
        return
    for i in range(0, count, lanes):
        for j in range(min(lanes, count - i)):
            store(tile[j], 0, load(values, operands[i + j]))
        transpose_tile(tile, tile)
        _fetch_next_block(out, i, count)
        for lane in range(rows):
            store_part(out[lane], i, count, load(tile[lane], 0))


@inlined
def _fill(code: int, source: Pointer, count: int, rows: int, out: Matrix) -> None:
    if code == FIRST_LANES:
        store(out[0], 0, rows > lane_numbers(source))
    else:
        for i in range(count):
            store(out[i], 0, zeros(source) + source[i])


@inlined
def _add_over_batch(
    values: Pointer, operands: Matrix, arity: int, count: int, begun: bool, out: Matrix
) -> None:
    for i in range(count):
        total = _result(np.intp(DOT), values, operands[i], arity)
        store(out[i], 0, total + load(out[i], 0) if begun else total)


@kernel("small operations")
def run_program(
    memory: np.ndarray,
    samples: int,
    runs: np.ndarray,
    operands: np.ndarray,
    constants: np.ndarray,
    samples_at_once: int,
    addresses: np.ndarray,
) -> None:
    """`addresses` are those of the ports' tensors, which are contiguous."""
    start = (np.intp(memory.ctypes.data) // VECTOR_BYTES + 1) * VECTOR_BYTES
    registers = matrix_at(start, VECTOR_BYTES // constants.itemsize, constants)
    values, table = registers[0], matrix_at(runs.ctypes.data, runs.shape[1], runs)
    for first in range(0, samples, samples_at_once):
        at, block = np.intp(operands.ctypes.data), min(samples_at_once, samples - first)
        for index in range(len(runs)):
            run = table[index]
            code, out, count, arity = run[0], corner(registers, 0, run[1]), run[2], run[3]
            own, at = matrix_at(at, arity, operands), at + count * arity * operands.itemsize
            if code < MATMUL:
                _compute(code, values, own, arity, count, out[0])
                continue
            tensor, stride, offset, rows = run[4], run[5], run[6], run[7]
            if code == MATMUL:
                _matmul(values, own, rows, arity, count - rows, out)
                continue
            if code < LOAD_SHARED:
                whole = corner(matrix_at(constants.ctypes.data, 1, constants), tensor, 0)
            else:
                whole = matrix_at(addresses[tensor], count, constants)
            part = corner(whole, first * stride + offset, 0)
            if code in (LOAD, LOAD_GRADIENT):
                _load(part, block * rows, count, code == LOAD, out)
            elif code == STORE:
                _store(values, own[0], block * rows, count, out, part)
            elif code == DOT_OVER_BATCH:
                _add_over_batch(values, own, arity, count, first > 0, out)
                for i in range(count if first + block == samples else 0):
                    whole[0][i] = lane_sum(load(out[i], 0))
            elif first == 0:
                _fill(code, whole[0], count, rows, out)
