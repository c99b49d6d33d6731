"""The kernel for `solve_step` of `algorithms/steps/products.py`, and its backward pass.

A sample here is one subcarrier. Matrices are the transposes of the torch path's, as in the workspace. A bar
is a gradient, and the letters are those of the direction step in `docs/layer.md`.
"""

from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.access import (
    borrow,
    deliver,
    fetch,
    load_channel,
    place_for,
    read,
    read_row,
    row_at,
    write,
    write_row,
)
from torch_qmimo.accel.direction import (
    ADC_LOAD,
    DIAGONAL_RATIO,
    FOREIGN_LOAD,
    LOADS,
    OWN_LOAD,
    probe,
    solve_step,
)
from torch_qmimo.accel.kernel import kernel
from torch_qmimo.accel.maths import (
    add,
    adjoint,
    column_dots,
    conjugate,
    copy,
    fill,
    matmul,
    scale_columns,
    scale_matrix,
    total,
)
from torch_qmimo.accel.sending import add_power_gradient, write_powers
from torch_qmimo.accel.simd import (
    Matrix,
    epsilon,
    inlined,
    lane_sum,
    load,
    load_twice,
    store,
    times_i,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import (
    Direction,
    Link,
    Scratch,
    clean_up_after,
    new_direction,
    new_matrix,
    new_workspace,
)
from torch_qmimo.algorithms.steps.woodbury import LOADING


class StepInputs(NamedTuple):
    """Addresses, as in the tuples below. What is not wanted has the address 0."""

    channel: int
    v: int
    streams: int
    weights: int
    diagonal_ratio: int
    ridge: int
    foreign_load: int
    own_load: int
    adc_load: int


class StepOutputs(NamedTuple):
    v: int
    rows: int = 0
    columns: int = 0
    leverage: int = 0
    overlap: int = 0


class StepFactors(NamedTuple):
    """What the backward pass would otherwise compute again."""

    inverse: int = 0
    shared: int = 0
    residual: int = 0
    ridge: int = 0  # as loaded
    reach: int = 0  # the leverage, before its antenna's weight


@inlined
def _load_step(link: Link, work: Scratch, inputs: StepInputs, sample: int, spare: Direction) -> Direction:
    users, antennas = link.users, link.antennas
    load_channel(link, inputs.channel, sample)
    read(inputs.streams, sample, users, users, spare.streams)
    read_row(inputs.weights, sample, antennas, work.weights)
    read_row(inputs.diagonal_ratio, sample, antennas, work.per_antenna[DIAGONAL_RATIO])
    read_row(inputs.foreign_load, sample, users, work.per_user[FOREIGN_LOAD])
    read_row(inputs.own_load, sample, users, work.per_user[OWN_LOAD])
    read_row(inputs.adc_load, sample, users, work.per_user[ADC_LOAD])
    fetch(link, inputs.channel, sample + 1)
    return Direction(borrow(link, inputs.v, sample, spare.v), *spare[1:])


@kernel("the direction step")
def step_forward(
    memory: np.ndarray,
    first: int,
    stop: int,
    channel: np.ndarray,
    real: np.ndarray,
    inputs: StepInputs,
    out: StepOutputs,
    factors: StepFactors,
    imprecise: np.ndarray,
    own_blocks: bool,
) -> None:
    link, work = new_workspace(memory, channel, real)
    one, other = new_direction(memory, channel, real), new_direction(memory, channel, real)
    users, antennas = link.users, link.antennas
    for sample in range(first, stop):
        old = _load_step(link, work, inputs, sample, one)
        new = Direction(place_for(link, out.v, sample, other.v), *other[1:])
        # The padding's users have no channel, and any positive ridge serves them.
        fill(work.ridge, users, 1.0)
        read_row(inputs.ridge, sample, users, work.ridge)
        solve_step(link, work, old, own_blocks, new)
        deliver(link, new.v, out.v, sample)
        fetch(link, inputs.v, sample + 1)
        imprecise[sample], work.imprecise[0] = work.imprecise[0] > 0, 0
        if factors.inverse:
            write(work.inverse, users, users, factors.inverse, sample)
            write(work.shared, users, users, factors.shared, sample)
            write_row(work.residual, users, factors.residual, sample)
            write_row(work.ridge, users, factors.ridge, sample)
        if out.rows:
            write_powers(link, new, out.rows, out.columns, sample)
            probe(link, work)
            write_row(work.leverage, antennas, out.leverage, sample)
            write(work.overlap, users, users, out.overlap, sample)
            if factors.reach:
                column_dots(work.whitened, link.conjugated, users, antennas, work.leverage)
                write_row(work.leverage, antennas, factors.reach, sample)
        fetch(link, out.v, sample + 1)
        column_dots(work.shared, work.shared, users, users, work.loading)
        clean_up_after(total(work.loading, users), memory, real)


@inlined
def _add_overlap_gradient(link: Link, work: Scratch, middle: Matrix) -> None:
    """From its bar in `work.overlap`. Only the Hermitian part of `middle` counts, so none is transposed."""
    users, inverse, reciprocals = link.users, work.inverse, work.loading
    row_sums, column_sums = work.per_user[LOADS], work.gram[0]
    for k in range(users):
        reciprocals[k], work.overlap[k][k], row_sums[k] = 1 / inverse[k][k].real, 0, 0
    for k in range(0, users, width(column_sums)):
        column = zeros(column_sums)
        for j in range(users):
            entry = load(inverse[j], k)
            weighted = entry * reciprocals[j] * load_twice(reciprocals, k) * load_twice(work.overlap[j], k)
            store(middle[j], k, load(middle[j], k) + 2 * weighted)
            column += weighted * entry
            row_sums[j] += lane_sum(weighted * entry)
        store(column_sums, k, column)
    for k in range(users):
        middle[k][k] -= (row_sums[k] + column_sums[k].real + column_sums[k].imag) * reciprocals[k]


@inlined
def _own_block_gradient(link: Link, work: Scratch, k: int, pull_bar: Matrix) -> tuple[complex, float, float]:
    """Back through Sherman–Morrison for user k. Returns the bars of its own pull, ridge and ADC load."""
    adc_load, residual = work.per_user[ADC_LOAD][k], work.residual[k]
    removed = 1 - adc_load * work.ridge[k]
    reciprocal = 1 / (adc_load + removed * work.inverse[k][k].real)
    factor, factor_bar = removed * reciprocal, (pull_bar[k][k].conjugate() * residual).real
    real, imag = pull_bar[k][k].real * factor, pull_bar[k][k].imag * factor
    for i in range(0, link.users, width(pull_bar[0])):
        row = load(work.inverse[k], i)
        store(pull_bar[k], i, load(pull_bar[k], i) - real * row - imag * times_i(row))
    adc_load_bar = -factor_bar * reciprocal * reciprocal
    return complex(real, imag), adc_load_bar * adc_load * adc_load, adc_load_bar


@inlined
def _write_user_gradients(
    link: Link,
    work: Scratch,
    streams: Matrix,
    pull_bar: Matrix,
    gram_bar: Matrix,
    out: StepInputs,
    sample: int,
) -> None:
    """Adds what comes through the pull to the own blocks' part, which `out` and `work.residual` hold."""
    users, ridge, foreign, streams_bar = link.users, work.ridge, work.loading, work.low_rank
    foreign_load, own_load = work.per_user[FOREIGN_LOAD], work.per_user[OWN_LOAD]
    scale_columns(pull_bar, ridge, users, users, streams_bar)
    scale_columns(streams_bar, foreign_load, users, users, streams_bar)
    ridge_bar = row_at(out.ridge, sample, users, ridge)
    for k in range(users):
        own, stream = work.residual[k] + ridge[k] * pull_bar[k][k], streams[k][k].conjugate()
        streams_bar[k][k], streams[k][k] = own * own_load[k], 0
        row_at(out.own_load, sample, users, ridge)[k] = (stream * own).real
        ridge_bar[k] += gram_bar[k][k].real + own_load[k] * (stream * pull_bar[k][k]).real
    column_dots(streams, pull_bar, users, users, foreign)
    for k in range(users):
        row_at(out.foreign_load, sample, users, ridge)[k] = ridge[k] * foreign[k]
        ridge_bar[k] += foreign_load[k] * foreign[k]
        gram_bar[k][k] += LOADING * users * epsilon(zeros(ridge)) * ridge_bar[k]
    write(streams_bar, users, users, out.streams, sample)


@kernel("the direction step's gradient")
def step_backward(
    memory: np.ndarray,
    first: int,
    stop: int,
    channel: np.ndarray,
    real: np.ndarray,
    inputs: StepInputs,
    v: int,
    factors: StepFactors,
    bars: StepOutputs,
    out: StepInputs,
    own_blocks: bool,
) -> None:
    link, work = new_workspace(memory, channel, real)
    spare, users, antennas = new_direction(memory, channel, real), link.users, link.antennas
    spare_bar, partial = (
        new_matrix(memory, channel, users, antennas),
        new_matrix(memory, channel, users, antennas),
    )
    pull_bar, middle = new_matrix(memory, channel, users, users), new_matrix(memory, channel, users, users)
    left, right = new_matrix(memory, channel, users, users), new_matrix(memory, channel, users, users)
    inverse, wide, diagonal_ratio = work.inverse, work.whitened, work.per_antenna[DIAGONAL_RATIO]
    leverage_bar, dots = work.per_antenna[1], work.per_antenna[2]
    for sample in range(first, stop):
        old = _load_step(link, work, inputs, sample, spare)
        read(factors.inverse, sample, users, users, inverse)
        read(factors.shared, sample, users, users, work.shared)
        read_row(factors.residual, sample, users, work.residual)
        read_row(factors.ridge, sample, users, work.ridge)
        bar, given = place_for(link, out.v, sample, spare_bar), borrow(link, bars.v, sample, spare_bar)
        fetch(link, inputs.v, sample + 1)
        # `middle` gathers the gradient of Q that does not come through Q·P, that of leverage and overlap.
        if bars.rows:
            add_power_gradient(
                link, work, borrow(link, v, sample, wide), given, bars.rows, bars.columns, sample, bar
            )
            read_row(bars.leverage, sample, antennas, leverage_bar)
            for n in range(0, antennas, width(dots)):
                store(dots, n, load(work.weights, n) * load(leverage_bar, n))
            scale_columns(link.conjugated, dots, users, antennas, wide)
            fetch(link, v, sample + 1)
            matmul(wide, link.transposed, users, antennas, users, middle, False)
            read(bars.overlap, sample, users, users, work.overlap)
            _add_overlap_gradient(link, work, middle)
        else:
            copy(given, users, antennas, bar)

        scale_columns(bar, work.weights, users, antennas, wide)
        matmul(wide, link.transposed, users, antennas, users, left, False)
        matmul(left, inverse, users, users, users, pull_bar, False)
        ridge_bar, adc_load_bar = (
            row_at(out.ridge, sample, users, diagonal_ratio),
            row_at(out.adc_load, sample, users, diagonal_ratio),
        )
        for k in range(users):
            found = _own_block_gradient(link, work, k, pull_bar) if own_blocks else (0j, 0.0, 0.0)
            work.residual[k], ridge_bar[k], adc_load_bar[k] = found

        # The Gram matrix's gradient is −P̄·Yᴴ − Q·middle·Q, and only its Hermitian part counts.
        adjoint(work.shared, users, users, left)
        matmul(left, pull_bar, users, users, users, right, False)
        if bars.rows:
            matmul(middle, inverse, users, users, users, work.low_rank, False)
            matmul(inverse, work.low_rank, users, users, users, right, True)
        adjoint(right, users, users, middle)
        add(right, middle, users, users, middle)
        scale_matrix(middle, -0.5, users, users, middle)
        _write_user_gradients(link, work, old.streams, pull_bar, middle, out, sample)
        scale_matrix(pull_bar, -1.0, users, users, pull_bar)

        # The weights' gradient is each antenna's channel times `partial`, and what its leverage adds.
        fetch(link, bars.v, sample + 1)
        matmul(middle, link.conjugated, users, users, antennas, wide, False)
        fetch(link, out.v, sample + 1)
        matmul(left, bar, users, users, antennas, partial, False)
        add(partial, wide, users, antennas, partial)
        column_dots(partial, link.conjugated, users, antennas, dots)
        if bars.rows:
            read_row(factors.reach, sample, antennas, work.leverage)
            for n in range(0, antennas, width(dots)):
                store(dots, n, load(dots, n) + load(work.leverage, n) * load(leverage_bar, n))
        write_row(dots, antennas, out.weights, sample)
        checksum = total(dots, antennas)

        matmul(pull_bar, link.conjugated, users, users, antennas, bar, True)
        column_dots(bar, old.v, users, antennas, dots)
        write_row(dots, antennas, out.diagonal_ratio, sample)
        scale_columns(bar, diagonal_ratio, users, antennas, bar)
        deliver(link, bar, out.v, sample)
        if out.channel:
            add(partial, wide, users, antennas, partial)
            if bars.rows:
                scale_matrix(inverse, 2.0, users, users, left)
                scale_columns(link.conjugated, leverage_bar, users, antennas, wide)
                matmul(left, wide, users, users, antennas, partial, True)
            scale_columns(partial, work.weights, users, antennas, partial)
            scale_columns(old.v, diagonal_ratio, users, antennas, wide)
            adjoint(pull_bar, users, users, left)
            fetch(link, out.channel, sample + 1)
            matmul(left, wide, users, users, antennas, partial, True)
            channel_bar = place_for(link, out.channel, sample, partial)
            conjugate(partial, users, antennas, channel_bar)
            deliver(link, channel_bar, out.channel, sample)
        clean_up_after(checksum + total(dots, antennas), memory, real)
