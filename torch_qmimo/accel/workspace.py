"""One sample's data, laid out for vectors.

Matrices are the transposes of the torch path's, with a row for each user, so that antennas run along
the lanes. Rows are padded with zeros to whole vectors, and the padding acts as users and antennas
that have no channel.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.maths import ROW_PADDING, fill
from torch_qmimo.accel.simd import VECTOR_BYTES, Matrix, Pointer, compiled, inlined, matrix_at


class Link(NamedTuple):
    users: int
    antennas: int
    conjugated: Matrix  # [K, N]: the channel, conjugated
    transposed: Matrix  # [N, K]: and transposed
    distortion: Matrix  # [K, N]
    dac_gain: Pointer
    adc_distortion: Pointer
    antenna_power: Pointer
    is_user: Pointer  # 0 in the padding
    watts: Pointer  # in double precision, at FIXED and AMPLIFIER


FIXED, AMPLIFIER = range(2)


class Direction(NamedTuple):
    v: Matrix  # [K, N]
    streams: Matrix  # [stream, user]
    rows: Pointer
    signal: Pointer
    interference: Pointer


class Scratch(NamedTuple):
    whitened: Matrix  # [K, N]
    gram: Matrix  # [K, K]
    inverse: Matrix  # [K, K]
    low_rank: Matrix  # [K, K]
    shared: Matrix  # [K, K]
    identity: Matrix  # [K, K]
    per_antenna: Matrix  # real rows that any step may use
    per_user: Matrix
    weights: Pointer
    ridge: Pointer
    loading: Pointer
    imprecise: Pointer  # one flag, raised by `woodbury` and taken down by `project_and_evaluate`
    on: Pointer  # 1 for each antenna that is on
    residual: Pointer  # complex, for each user: what Sherman–Morrison corrects
    cost: Pointer  # for each antenna: the diagonal of B_KKT, without the penalty
    leverage: Pointer
    overlap: Matrix  # real, [K, K]
    ones: Pointer  # for each antenna


SCRATCH_ROWS = 4
DIRECTIONS = 6


def new_memory(users: int, antennas: int, extra_words: int) -> np.ndarray:
    """Memory for a link, scratch and `DIRECTIONS` directions, in either precision."""
    rows, per_user, per_antenna = users + ROW_PADDING, users + 24, antennas + 24
    complex_entries = (
        rows * ((3 + DIRECTIONS) * per_antenna + (5 + DIRECTIONS) * per_user) + per_antenna * per_user
    )
    memory = np.empty(2 * complex_entries + 160 * (per_user + per_antenna) + extra_words, np.int64)
    memory[0] = 0
    return memory


@inlined
def _base(memory: np.ndarray) -> np.intp:
    return np.intp(memory.ctypes.data) // VECTOR_BYTES * VECTOR_BYTES + 2 * VECTOR_BYTES


@inlined
def clean_up_after(checksum: float, memory: np.ndarray, real: np.ndarray) -> None:
    """A sample that is not finite leaves NaN in the padding, from where it would reach the next one."""
    if not math.isfinite(checksum):
        numbers = matrix_at(_base(memory), 0, real)[0]
        for i in range(memory[0] // real.itemsize):
            numbers[i] = numbers[i] if math.isfinite(numbers[i]) else 0


@compiled
def new_matrix(memory: np.ndarray, example: np.ndarray, rows: int, columns: int) -> Matrix:
    """The next free part of `memory`, zeroed. Its first word counts the bytes taken."""
    lanes = VECTOR_BYTES // 4
    row_bytes = (columns + lanes - 1) // lanes * lanes * example.itemsize
    # Rows a large power of two apart would compete for the same cache sets.
    row_bytes += VECTOR_BYTES * (row_bytes % 512 == 0)
    start = _base(memory) + memory[0]
    size = (rows + ROW_PADDING - 1) // ROW_PADDING * ROW_PADDING * row_bytes
    memory[0] += size
    if memory[0] + 2 * VECTOR_BYTES > memory.nbytes:
        raise MemoryError("the fused workspace is too small")
    matrix = matrix_at(start, row_bytes // example.itemsize, example)
    fill(matrix[0], size // example.itemsize, 0.0)
    return matrix


@compiled
def new_link(memory: np.ndarray, h: np.ndarray, real: np.ndarray) -> Link:
    users, antennas = h.shape[-2:]
    per_antenna, per_user = new_matrix(memory, real, 2, antennas), new_matrix(memory, real, 2, users)
    fill(per_antenna[0], antennas, 1.0)
    for k in range(users):
        per_user[1][k] = 1
    return Link(
        users,
        antennas,
        new_matrix(memory, h, users, antennas),
        new_matrix(memory, h, antennas, users),
        new_matrix(memory, real, users, antennas),
        per_antenna[0],
        per_user[0],
        per_antenna[1],
        per_user[1],
        new_matrix(memory, memory.view(np.float64), 1, 2)[0],
    )


@compiled
def new_direction(memory: np.ndarray, h: np.ndarray, real: np.ndarray) -> Direction:
    users, antennas = h.shape[-2:]
    per_user = new_matrix(memory, real, 2, users)
    v, streams = new_matrix(memory, h, users, antennas), new_matrix(memory, h, users, users)
    return Direction(v, streams, new_matrix(memory, real, 1, antennas)[0], per_user[0], per_user[1])


@compiled
def _new_scratch(memory: np.ndarray, h: np.ndarray, real: np.ndarray) -> Scratch:
    users, antennas = h.shape[-2:]
    identity = new_matrix(memory, h, users, users)
    for k in range(users):
        identity[k][k] = 1
    ones = new_matrix(memory, real, 1, antennas)[0]
    fill(ones, antennas, 1.0)
    return Scratch(
        new_matrix(memory, h, users, antennas),
        new_matrix(memory, h, users, users),
        new_matrix(memory, h, users, users),
        new_matrix(memory, h, users, users),
        new_matrix(memory, h, users, users),
        identity,
        new_matrix(memory, real, SCRATCH_ROWS, antennas),
        new_matrix(memory, real, SCRATCH_ROWS, users),
        new_matrix(memory, real, 1, antennas)[0],
        new_matrix(memory, real, 1, users)[0],
        new_matrix(memory, real, 1, users)[0],
        new_matrix(memory, real, 1, 1)[0],
        new_matrix(memory, real, 1, antennas)[0],
        new_matrix(memory, h, 1, users)[0],
        new_matrix(memory, real, 1, antennas)[0],
        new_matrix(memory, real, 1, antennas)[0],
        new_matrix(memory, real, users, users),
        ones,
    )


@compiled
def new_workspace(memory: np.ndarray, h: np.ndarray, real: np.ndarray) -> tuple[Link, Scratch]:
    """`h [..., K, N]` gives the sizes and the complex type, and `real` the matching real type."""
    return new_link(memory, h, real), _new_scratch(memory, h, real)
