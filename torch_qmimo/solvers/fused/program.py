"""Runs a record of `tracing.py`, with one sample in each SIMD lane, and its gradient by a reverse sweep."""

from typing import NamedTuple

import numpy as np

from torch_qmimo.solvers.fused.kernel import kernel
from torch_qmimo.solvers.fused.maths import exp, expm1, log, log1p
from torch_qmimo.solvers.fused.simd import (
    VECTOR_BYTES,
    Matrix,
    Pointer,
    Vector,
    compiled,
    epsilon,
    inlined,
    lane_sum,
    load,
    matrix_at,
    maximum,
    minimum,
    select,
    sqrt,
    store,
    width,
    zeros,
)
from torch_qmimo.solvers.fused.tracing import (
    ADD,
    DETACH,
    DIVIDE,
    DOT,
    EXP,
    EXPM1,
    GREATER,
    LOG,
    LOG1P,
    MAXIMUM,
    MINIMUM,
    MULTIPLY,
    ROOT,
    SELECT,
    SUBTRACT,
    SUM,
)

# The columns of `Program.ports`. A shared tensor has no batch axis.
START, SIZE, SHARED = range(3)


class Program(NamedTuple):
    """Registers are given as offsets into one array of vectors."""

    runs: np.ndarray
    operands: np.ndarray
    constant_registers: np.ndarray
    constant_values: np.ndarray  # in the precision to compute in
    ports: np.ndarray  # a row for each input and then each output
    port_registers: np.ndarray
    inputs: int
    size: int  # of the registers, in numbers


@inlined
def _at(address: int, size: int, program: Program) -> Matrix:
    return matrix_at(address, size, program.constant_values)


@inlined
def _registers(memory: np.ndarray, program: Program) -> Matrix:
    """Row 0 holds the values and row 1 their gradients."""
    return _at((np.intp(memory.ctypes.data) // VECTOR_BYTES + 1) * VECTOR_BYTES, program.size, program)


@compiled
def _load_shared(program: Program, addresses: np.ndarray, values: Pointer) -> None:
    for i in range(len(program.constant_registers)):
        store(values, program.constant_registers[i], zeros(values) + program.constant_values[i])
    for port in range(program.inputs):
        if program.ports[port, SHARED]:
            source, start = _at(addresses[port], 0, program)[0], program.ports[port, START]
            for i in range(program.ports[port, SIZE]):
                store(values, program.port_registers[start + i], zeros(values) + source[i])


@compiled
def _load_block(program: Program, addresses: np.ndarray, first: int, stop: int, values: Pointer) -> None:
    """Lanes past the last sample repeat it."""
    for port in range(program.inputs):
        size = program.ports[port, SIZE]
        if size and not program.ports[port, SHARED]:
            source, register = (
                _at(addresses[port], size, program),
                program.port_registers[program.ports[port, START]],
            )
            for i in range(size):
                for lane in range(width(values)):
                    values[register + i * width(values) + lane] = source[min(first + lane, stop - 1)][i]


@compiled
def _evaluate(program: Program, values: Pointer) -> None:
    operands, lanes = program.operands, width(values)
    limit = 87.0 if epsilon(zeros(values)) > 1e-10 else 700.0
    for run in range(len(program.runs)):
        code, out, count, at, arity = (
            program.runs[run, 0],
            program.runs[run, 1],
            program.runs[run, 2],
            program.runs[run, 3],
            program.runs[run, 4],
        )
        for _ in range(count):
            x = load(values, operands[at])
            if code == DOT:
                x *= load(values, operands[at + 1])
                for i in range(at + 2, at + arity, 2):
                    x += load(values, operands[i]) * load(values, operands[i + 1])
            elif code == SUM:
                for i in range(at + 1, at + arity):
                    x += load(values, operands[i])
            elif code == SELECT:
                x = select(x, load(values, operands[at + 1]), load(values, operands[at + 2]))
            elif arity == 2:
                x = _binary(code, x, load(values, operands[at + 1]))
            else:
                x = _unary(code, x, limit)
            store(values, out, x)
            out, at = out + lanes, at + arity


@inlined
def _binary(code: int, x: Vector, y: Vector) -> Vector:
    if code == MULTIPLY:
        return x * y
    if code == ADD:
        return x + y
    if code == SUBTRACT:
        return x - y
    if code == DIVIDE:
        return x / y
    if code == GREATER:
        return x > y
    # With `x` second, a NaN in it shows.
    return maximum(y, x) if code == MAXIMUM else minimum(y, x)


@inlined
def _unary(code: int, x: Vector, limit: float) -> Vector:
    if code == ROOT:
        return sqrt(x)
    if code == LOG:
        return log(x)
    if code == LOG1P:
        return log1p(x)
    if code == DETACH:
        return x
    x = minimum(limit, maximum(-limit, x))
    return exp(x) if code == EXP else expm1(x)


@inlined
def _add(bars: Pointer, register: int, x: Vector) -> None:
    store(bars, register, load(bars, register) + x)


@compiled
def _differentiate(program: Program, values: Pointer, bars: Pointer) -> None:
    """Leaves the gradients of all results at zero, ready for the next block."""
    operands, lanes, zero = program.operands, width(values), zeros(values)
    for run in range(len(program.runs) - 1, -1, -1):
        code, out, count, at, arity = (
            program.runs[run, 0],
            program.runs[run, 1],
            program.runs[run, 2],
            program.runs[run, 3],
            program.runs[run, 4],
        )
        for _ in range(count):
            bar, first, second = load(bars, out), operands[at], operands[at + min(1, arity - 1)]
            store(bars, out, zero)
            if code in (DOT, MULTIPLY):
                for i in range(at, at + arity, 2):
                    _add(bars, operands[i], bar * load(values, operands[i + 1]))
                    _add(bars, operands[i + 1], bar * load(values, operands[i]))
            elif code in (SUM, ADD):
                for i in range(at, at + arity):
                    _add(bars, operands[i], bar)
            elif code == SUBTRACT:
                _add(bars, first, bar)
                _add(bars, second, 0 - bar)
            elif code == DIVIDE:
                bar = bar / load(values, second)
                _add(bars, first, bar)
                _add(bars, second, 0 - bar * load(values, out))
            elif code == SELECT:
                _add(bars, second, select(load(values, first), bar, zero))
                _add(bars, operands[at + 2], select(load(values, first), zero, bar))
            elif code in (MAXIMUM, MINIMUM):
                x, y = load(values, first), load(values, second)
                replaced = y > x if code == MAXIMUM else x > y
                _add(bars, first, select(replaced, zero, bar))
                _add(bars, second, select(replaced, bar, zero))
            elif code == ROOT:
                _add(bars, first, 0.5 * bar / load(values, out))
            elif code in (EXP, EXPM1):
                _add(bars, first, bar * (load(values, out) + (1.0 if code == EXPM1 else 0.0)))
            elif code in (LOG, LOG1P):
                _add(bars, first, bar / (load(values, first) + (1.0 if code == LOG1P else 0.0)))
            out, at = out + lanes, at + arity


@kernel("small operations")
def run_forward(memory: np.ndarray, first: int, stop: int, program: Program, addresses: np.ndarray) -> None:
    """`addresses` are those of contiguous tensors, one for each port."""
    values = _registers(memory, program)[0]
    _load_shared(program, addresses, values)
    for block in range(first, stop, width(values)):
        _load_block(program, addresses, block, stop, values)
        _evaluate(program, values)
        for port in range(program.inputs, len(program.ports)):
            out, start = _at(addresses[port], program.ports[port, SIZE], program), program.ports[port, START]
            for lane in range(min(width(values), stop - block)):
                for i in range(program.ports[port, SIZE]):
                    out[block + lane][i] = values[program.port_registers[start + i] + lane]


@kernel("the gradient of small operations")
def run_backward(
    memory: np.ndarray,
    first: int,
    stop: int,
    program: Program,
    addresses: np.ndarray,
    bar_addresses: np.ndarray,
) -> None:
    """A port whose gradient is not given, or not wanted, has the address 0."""
    values, bars = _registers(memory, program)[0], _registers(memory, program)[1]
    for register in range(0, program.size, width(bars)):
        store(bars, register, zeros(bars))
    _load_shared(program, addresses, values)
    for block in range(first, stop, width(values)):
        lanes = min(width(values), stop - block)
        _load_block(program, addresses, block, stop, values)
        _evaluate(program, values)
        for port in range(program.inputs, len(program.ports)):
            given, start = (
                _at(bar_addresses[port], program.ports[port, SIZE], program),
                program.ports[port, START],
            )
            for lane in range(lanes if bar_addresses[port] else 0):
                for i in range(program.ports[port, SIZE]):
                    bars[program.port_registers[start + i] + lane] += given[block + lane][i]
        _differentiate(program, values, bars)
        for port in range(program.inputs):
            if bar_addresses[port] and not program.ports[port, SHARED]:
                out, start = (
                    _at(bar_addresses[port], program.ports[port, SIZE], program),
                    program.ports[port, START],
                )
                for i in range(program.ports[port, SIZE]):
                    register = program.port_registers[start + i]
                    for lane in range(lanes):
                        out[block + lane][i] = bars[register + lane]
                    store(bars, register, zeros(bars))
    for port in range(program.inputs):
        if bar_addresses[port] and program.ports[port, SHARED]:
            total, start = _at(bar_addresses[port], 0, program)[0], program.ports[port, START]
            for i in range(program.ports[port, SIZE]):
                total[i] = lane_sum(load(bars, program.port_registers[start + i]))
