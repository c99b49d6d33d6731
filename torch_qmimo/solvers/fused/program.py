"""Runs an assembled record, with one sample in each SIMD lane."""

from typing import NamedTuple

import numpy as np

from torch_qmimo.solvers.fused.kernel import kernel
from torch_qmimo.solvers.fused.maths import exp, expm1, log, log1p
from torch_qmimo.solvers.fused.record import (
    CONSTANT,
    DIVIDE,
    DOT,
    DOT_OVER_BATCH,
    EXP,
    EXPM1,
    GREATER,
    LOAD,
    LOAD_GRADIENT,
    LOAD_SHARED,
    LOG,
    LOG1P,
    MAXIMUM,
    MINIMUM,
    ROOT,
    SELECT,
    STORE,
    SUBTRACT,
    SUM,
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

    runs: np.ndarray  # rows of the code, the first result, the count of results, the arity and the port
    operands: np.ndarray  # of all runs in turn
    constants: np.ndarray  # in the precision to compute in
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
def _fetch_next_block(tensor: Matrix, first: int, count: int) -> None:
    """A tile's worth of it, in the order of its memory, since the hardware does not foresee a tile's rows."""
    lanes = width(tensor[0])
    for i in range(first, min(first + lanes, count)):
        prefetch(tensor[lanes], i * lanes)


@compiled
def _load(source: Matrix, samples: int, count: int, repeat: bool, out: Matrix) -> None:
    """Lanes past the last sample repeat it, or else hold zeros."""
    lanes = width(out[0])
    if count < MIN_TILE:
        for i in range(count):
            for lane in range(lanes):
                out[i][lane] = source[min(lane, samples - 1)][i] if repeat or lane < samples else 0
        return
    for i in range(0, count, lanes):
        tile = corner(out, i, 0)
        _fetch_next_block(source, i, count)
        if samples == lanes and i + lanes <= count:
            transpose_tile(corner(source, 0, i), tile)
            continue
        for lane in range(lanes):
            stop = count if repeat or lane < samples else 0
            store(tile[lane], 0, load_part(source[min(lane, samples - 1)], i, stop))
        transpose_tile(tile, tile)


@compiled
def _store(values: Pointer, operands: Pointer, samples: int, count: int, tile: Matrix, out: Matrix) -> None:
    lanes = width(values)
    if count < MIN_TILE:
        for i in range(count):
            for lane in range(samples):
                out[lane][i] = values[np.intp(operands[i]) + lane]
        return
    for i in range(0, count, lanes):
        for row in range(min(lanes, count - i)):
            store(tile[row], 0, load(values, operands[i + row]))
        transpose_tile(tile, tile)
        _fetch_next_block(out, i, count)
        for lane in range(samples):
            store_part(out[lane], i, count, load(tile[lane], 0))


@kernel("small operations")
def run_program(
    memory: np.ndarray,
    samples: int,
    runs: np.ndarray,
    operands: np.ndarray,
    real: np.ndarray,
    ports: np.ndarray,
) -> None:
    """`real` holds the constants, and `ports` the addresses of contiguous tensors."""
    lanes = VECTOR_BYTES // real.itemsize
    registers = matrix_at((np.intp(memory.ctypes.data) // VECTOR_BYTES + 1) * VECTOR_BYTES, lanes, real)
    values, table = registers[0], matrix_at(np.intp(runs.ctypes.data), runs.shape[1], runs)
    for first in range(0, samples, lanes):
        at, block = np.intp(operands.ctypes.data), min(lanes, samples - first)
        for index in range(len(runs)):
            run = table[index]
            code, out, count, arity, port = run[0], corner(registers, 0, run[1]), run[2], run[3], run[4]
            rows, at = matrix_at(at, arity, operands), at + count * arity * operands.itemsize
            if code < CONSTANT:
                _compute(code, values, rows, arity, count, out[0])
                continue
            tensor = matrix_at(0 if code == CONSTANT else ports[port], count, real)
            if code in (LOAD, LOAD_GRADIENT):
                _load(corner(tensor, first, 0), block, count, code == LOAD, out)
            elif code == STORE:
                _store(values, rows[0], block, count, out, corner(tensor, first, 0))
            elif code == DOT_OVER_BATCH:
                for i in range(count):
                    total = _result(np.intp(DOT), values, rows[i], arity)
                    store(out[i], 0, total + load(out[i], 0) if first else total)
                for i in range(count if first + block == samples else 0):
                    tensor[0][i] = lane_sum(load(out[i], 0))
            elif first == 0:
                for i in range(count):
                    store(out[i], 0, zeros(values) + (tensor[0][i] if code == LOAD_SHARED else real[port]))
