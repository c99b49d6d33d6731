"""Kernels for `solvers/steps/products.py`, each with its backward pass.

Arrays hold the transposes of the torch path's matrices, as the workspace does. A bar in a comment marks
a gradient, and the letters are those of the direction step in `docs/model.md`.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.solvers.fused.direction import (
    ADC_LOAD,
    FOREIGN_LOAD,
    KEEP,
    LOADS,
    OWN_LOAD,
    own_or_foreign,
    probe,
    solve_step,
)
from torch_qmimo.solvers.fused.kernel import kernel
from torch_qmimo.solvers.fused.link import load_channel, row_power, split_streams
from torch_qmimo.solvers.fused.maths import (
    adjoint,
    column_dots,
    conjugate,
    dot,
    fetch,
    fill,
    matmul,
    or_one,
    read,
    read_row,
    rows_of,
    scale,
    scale_columns,
    write,
    write_row,
)
from torch_qmimo.solvers.fused.simd import (
    Matrix,
    compiled,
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
from torch_qmimo.solvers.fused.workspace import (
    Direction,
    Link,
    Scratch,
    new_direction,
    new_matrix,
    new_workspace,
)
from torch_qmimo.solvers.steps.woodbury import LOADING


class StepInputs(NamedTuple):
    """A sample is one subcarrier: the first two axes count as one."""

    gain: np.ndarray
    v: np.ndarray
    streams: np.ndarray
    weights: np.ndarray
    keep: np.ndarray
    ridge: np.ndarray
    foreign_load: np.ndarray
    own_load: np.ndarray
    adc_load: np.ndarray


class StepOutputs(NamedTuple):
    v: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    leverage: np.ndarray
    overlap: np.ndarray


class StepFactors(NamedTuple):
    """What the backward pass would otherwise compute again. It is empty where none will follow."""

    inverse: np.ndarray
    shared: np.ndarray
    residual: np.ndarray
    ridge: np.ndarray  # as loaded


class SendInputs(NamedTuple):
    gain: np.ndarray
    v: np.ndarray
    antenna_scale: np.ndarray
    user_scale: np.ndarray


class SendOutputs(NamedTuple):
    v: np.ndarray
    streams: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    own: np.ndarray
    foreign: np.ndarray


@compiled
def _load_step(link: Link, work: Scratch, inputs: StepInputs, sample: int, old: Direction) -> None:
    load_channel(link, inputs.gain, sample, True)
    read(inputs.v, sample, old.v)
    read(inputs.streams, sample, old.streams)
    read_row(inputs.weights, sample, work.weights)
    read_row(inputs.keep, sample, work.per_antenna[KEEP])
    read_row(inputs.foreign_load, sample, work.per_user[FOREIGN_LOAD])
    read_row(inputs.own_load, sample, work.per_user[OWN_LOAD])
    read_row(inputs.adc_load, sample, work.per_user[ADC_LOAD])
    fetch(inputs.gain, sample + 1)


@kernel("the direction step")
def step_forward(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: StepInputs,
    out: StepOutputs,
    factors: StepFactors,
    imprecise: np.ndarray,
    own_blocks: bool,
    probing: bool,
) -> None:
    link, work = new_workspace(memory, inputs.gain, inputs.weights)
    old, new = (
        new_direction(memory, inputs.gain, inputs.weights),
        new_direction(memory, inputs.gain, inputs.weights),
    )
    for sample in range(first, stop):
        _load_step(link, work, inputs, sample, old)
        # The padding's users have no channel, and any positive ridge serves them.
        fill(work.ridge, link.users, 1.0)
        read_row(inputs.ridge, sample, work.ridge)
        solve_step(link, work, old, own_blocks, new)
        write(new.v, out.v, sample)
        imprecise[sample], work.imprecise[0] = work.imprecise[0] > 0, 0
        if factors.ridge.size:
            write(work.inverse, factors.inverse, sample)
            write(work.shared, factors.shared, sample)
            write_row(work.residual, factors.residual, sample)
            write_row(work.ridge, factors.ridge, sample)
        fetch(inputs.v, sample + 1)
        if probing:
            row_power(link, new)
            probe(link, work)
            write_row(new.rows, out.rows, sample)
            write_row(work.leverage, out.leverage, sample)
            write(work.overlap, out.overlap, sample)
            _write_columns(link, new.v, out.columns, sample)


@inlined
def _write_columns(link: Link, v: Matrix, out: np.ndarray, at: int) -> None:
    for k in range(link.users):
        rows_of(out)[at][k] = dot(v[k], v[k], link.antennas)


@inlined
def _add_power_gradient(
    link: Link, work: Scratch, v: Matrix, rows: np.ndarray, columns: np.ndarray, at: int, bar: Matrix
) -> None:
    """What the gradients of the rows' and the columns' powers add to that of `v`."""
    factors = work.per_antenna[3]
    read_row(rows, at, factors)
    for k in range(link.users):
        column = rows_of(columns)[at][k]
        for n in range(0, link.antennas, width(v[0])):
            store(bar[k], n, load(bar[k], n) + 2 * load(v[k], n) * (load_twice(factors, n) + column))


@compiled
def _add_overlap_gradient(link: Link, work: Scratch, middle: Matrix) -> None:
    """From its bar in `work.overlap`. Only the Hermitian part of `middle` counts, so none is transposed."""
    users, inverse, reciprocals, sums = link.users, work.inverse, work.loading, work.gram[0]
    for k in range(users):
        reciprocals[k] = 1 / inverse[k][k].real
    fill(sums, users, 0.0)
    for j in range(users):
        work.overlap[j][j], row = 0, zeros(sums)
        for k in range(0, users, width(sums)):
            entry = load(inverse[j], k)
            weighted = entry * reciprocals[j] * load_twice(reciprocals, k) * load_twice(work.overlap[j], k)
            store(middle[j], k, load(middle[j], k) + 2 * weighted)
            store(sums, k, load(sums, k) + weighted * entry)
            row += weighted * entry
        work.per_user[LOADS][j] = lane_sum(row)
    for k in range(users):
        middle[k][k] -= (work.per_user[LOADS][k] + sums[k].real + sums[k].imag) * reciprocals[k]


@compiled
def _own_block_gradient(
    link: Link, work: Scratch, k: int, pull_bar: Matrix, middle: Matrix
) -> tuple[complex, float, float]:
    """Back through Sherman–Morrison for user k. Returns the bars of its own pull, ridge and ADC load."""
    adc_load, residual = work.per_user[ADC_LOAD][k], work.residual[k]
    removed = 1 - adc_load * work.ridge[k]
    reciprocal = 1 / (adc_load + removed * work.inverse[k][k].real)
    factor, factor_bar = removed * reciprocal, (pull_bar[k][k].conjugate() * residual).real
    own_pull_bar = pull_bar[k][k] * factor
    middle[k][k] += (own_pull_bar * residual.conjugate()).real * factor - factor_bar * factor * factor
    for i in range(0, link.users, width(middle[0])):
        row = load(work.inverse[k], i)
        store(
            pull_bar[k], i, load(pull_bar[k], i) - own_pull_bar.real * row - own_pull_bar.imag * times_i(row)
        )
    adc_load_bar = -factor_bar * reciprocal * reciprocal
    return own_pull_bar, adc_load_bar * adc_load * adc_load, adc_load_bar


@compiled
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
    users, ridge, foreign, streams_bar = link.users, work.ridge, work.loading, work.pull
    foreign_load, own_load = work.per_user[FOREIGN_LOAD], work.per_user[OWN_LOAD]
    scale_columns(pull_bar, ridge, users, users, streams_bar)
    scale_columns(streams_bar, foreign_load, users, users, streams_bar)
    ridge_bar = rows_of(out.ridge)[sample]
    for k in range(users):
        own, stream = work.residual[k] + ridge[k] * pull_bar[k][k], streams[k][k].conjugate()
        streams_bar[k][k], streams[k][k] = own * own_load[k], 0
        rows_of(out.own_load)[sample][k] = (stream * own).real
        ridge_bar[k] += gram_bar[k][k].real + own_load[k] * (stream * pull_bar[k][k]).real
    column_dots(streams, pull_bar, users, users, foreign)
    for k in range(users):
        rows_of(out.foreign_load)[sample][k] = ridge[k] * foreign[k]
        ridge_bar[k] += foreign_load[k] * foreign[k]
        gram_bar[k][k] += LOADING * users * epsilon(zeros(ridge)) * ridge_bar[k]
    write(streams_bar, out.streams, sample)


@kernel("the direction step's gradient")
def step_backward(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: StepInputs,
    v: np.ndarray,
    factors: StepFactors,
    bars: StepOutputs,
    out: StepInputs,
    own_blocks: bool,
    for_gain: bool,
) -> None:
    gain, real = inputs.gain, inputs.weights
    link, work = new_workspace(memory, gain, real)
    old, users, antennas = new_direction(memory, gain, real), link.users, link.antennas
    bar, partial = new_matrix(memory, gain, users, antennas), new_matrix(memory, gain, users, antennas)
    pull_bar, middle = new_matrix(memory, gain, users, users), new_matrix(memory, gain, users, users)
    left, right = new_matrix(memory, gain, users, users), new_matrix(memory, gain, users, users)
    inverse, wide, keep = work.inverse, work.whitened, work.per_antenna[KEEP]
    leverage_bar, dots = work.per_antenna[1], work.per_antenna[2]
    for sample in range(first, stop):
        _load_step(link, work, inputs, sample, old)
        read(factors.inverse, sample, inverse)
        read(factors.shared, sample, work.shared)
        read_row(factors.residual, sample, work.residual)
        read_row(factors.ridge, sample, work.ridge)
        read(bars.overlap, sample, work.overlap)
        read_row(bars.leverage, sample, leverage_bar)
        read(bars.v, sample, bar)
        read(v, sample, wide)
        _add_power_gradient(link, work, wide, bars.rows, bars.columns, sample, bar)

        # `middle` gathers the gradient of Q that does not come through Q·P: leverage, overlap and pivots.
        for n in range(0, antennas, width(dots)):
            store(dots, n, load(work.weights, n) * load(leverage_bar, n))
        scale_columns(link.channel, dots, users, antennas, wide)
        matmul(wide, link.gain, users, antennas, users, middle, False)
        fetch(inputs.v, sample + 1)
        _add_overlap_gradient(link, work, middle)

        scale_columns(bar, work.weights, users, antennas, wide)
        matmul(wide, link.gain, users, antennas, users, left, False)
        fetch(v, sample + 1)
        matmul(left, inverse, users, users, users, pull_bar, False)
        for k in range(users):
            found = _own_block_gradient(link, work, k, pull_bar, middle) if own_blocks else (0j, 0.0, 0.0)
            work.residual[k], rows_of(out.ridge)[sample][k], rows_of(out.adc_load)[sample][k] = found

        # The Gram matrix's gradient is −P̄·Yᴴ − Q·middle·Q, and only its Hermitian part counts.
        adjoint(work.shared, users, users, left)
        matmul(left, pull_bar, users, users, users, right, False)
        matmul(middle, inverse, users, users, users, work.pull, False)
        matmul(inverse, work.pull, users, users, users, right, True)
        adjoint(right, users, users, middle)
        for j in range(users):
            for k in range(0, users, width(middle[0])):
                store(middle[j], k, -0.5 * (load(right[j], k) + load(middle[j], k)))
        _write_user_gradients(link, work, old.streams, pull_bar, middle, out, sample)

        # The weights' gradient is each antenna's channel times `partial` plus `wide`.
        matmul(inverse, link.channel, users, users, antennas, wide, False)
        fetch(bars.v, sample + 1)
        scale_columns(wide, leverage_bar, users, antennas, wide)
        matmul(middle, link.channel, users, users, antennas, wide, True)
        for k in range(users):
            scale(wide[k], 1.0, antennas, partial[k])
            scale(pull_bar[k], -1.0, users, pull_bar[k])
        matmul(left, bar, users, users, antennas, partial, True)
        column_dots(partial, link.channel, users, antennas, dots)
        write_row(dots, out.weights, sample)

        matmul(pull_bar, link.channel, users, users, antennas, bar, True)
        column_dots(bar, old.v, users, antennas, dots)
        write_row(dots, out.keep, sample)
        scale_columns(bar, keep, users, antennas, bar)
        write(bar, out.v, sample)
        if for_gain:
            for k in range(users):
                for n in range(0, antennas, width(bar[0])):
                    store(
                        partial[k], n, (load(partial[k], n) + load(wide[k], n)) * load_twice(work.weights, n)
                    )
            scale_columns(old.v, keep, users, antennas, wide)
            adjoint(pull_bar, users, users, left)
            matmul(left, wide, users, users, antennas, partial, True)
            _write_conjugate(partial, out.gain, sample)


@inlined
def _write_conjugate(source: Matrix, out: np.ndarray, at: int) -> None:
    conjugate(source, out.shape[-2], out.shape[-1])
    write(source, out, at)


@compiled
def _scaled(
    link: Link, work: Scratch, inputs: SendInputs, sample: int, subcarrier: int, factor: float, out: Matrix
) -> None:
    """With the antennas' scales in `work.weights`."""
    read(inputs.v, sample * inputs.v.shape[1] + subcarrier, out)
    for k in range(link.users):
        own = factor * inputs.user_scale[sample, subcarrier, k]
        for n in range(0, link.antennas, width(out[0])):
            store(out[k], n, load(out[k], n) * (load_twice(work.weights, n) * own))


@compiled
def _normaliser(link: Link, work: Scratch, inputs: SendInputs, sample: int, scratch: Matrix) -> float:
    read_row(inputs.antenna_scale, sample, work.weights)
    subcarriers, power = inputs.v.shape[1], 0.0
    for subcarrier in range(subcarriers):
        _scaled(link, work, inputs, sample, subcarrier, 1.0, scratch)
        for k in range(link.users):
            power += dot(scratch[k], scratch[k], link.antennas)
    return 1 / math.sqrt(or_one(power / subcarriers))


@kernel("a precoder's streams")
def send_forward(memory: np.ndarray, first: int, stop: int, inputs: SendInputs, out: SendOutputs) -> None:
    gain, real = inputs.gain, inputs.antenna_scale
    link, work = new_workspace(memory, gain, real)
    new, users, antennas, subcarriers = (
        new_direction(memory, gain, real),
        link.users,
        link.antennas,
        gain.shape[1],
    )
    for sample in range(first, stop):
        factor = _normaliser(link, work, inputs, sample, new.v)
        for subcarrier in range(subcarriers):
            at = sample * subcarriers + subcarrier
            load_channel(link, gain, at, True)
            fetch(gain, at + 1)
            _scaled(link, work, inputs, sample, subcarrier, factor, new.v)
            row_power(link, new)
            matmul(new.v, link.gain, users, antennas, users, new.streams, False)
            fetch(inputs.v, at + 1)
            write(new.v, out.v, at)
            write(new.streams, out.streams, at)
            write_row(new.rows, out.rows, at)
            split_streams(link, work, new)
            write_row(new.signal, out.own, at)
            write_row(new.leakage, out.foreign, at)
            _write_columns(link, new.v, out.columns, at)


@kernel("the gradient of a precoder's streams")
def send_backward(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: SendInputs,
    streams: np.ndarray,
    bars: SendOutputs,
    out: SendInputs,
    for_gain: bool,
) -> None:
    gain, real = inputs.gain, inputs.antenna_scale
    link, work = new_workspace(memory, gain, real)
    new, bar = new_direction(memory, gain, real), new_direction(memory, gain, real)
    users, antennas, subcarriers = link.users, link.antennas, gain.shape[1]
    sums, factors = work.per_antenna[0], work.per_antenna[1]
    for sample in range(first, stop):
        factor, along = _normaliser(link, work, inputs, sample, new.v), 0.0
        for subcarrier in range(subcarriers):
            at = sample * subcarriers + subcarrier
            load_channel(link, gain, at, False)
            fetch(gain, at + 1)
            _scaled(link, work, inputs, sample, subcarrier, factor, new.v)
            read(streams, at, new.streams)
            read(bars.streams, at, bar.streams)
            read_row(bars.own, at, bar.signal)
            read_row(bars.foreign, at, bar.leakage)
            for stream in range(users):
                for k in range(0, users, width(new.v[0])):
                    power_bar = own_or_foreign(work, stream, k, bar.signal, bar.leakage)
                    store(
                        bar.streams[stream],
                        k,
                        load(bar.streams[stream], k) + 2 * power_bar * load(new.streams[stream], k),
                    )
            read(bars.v, at, bar.v)
            _add_power_gradient(link, work, new.v, bars.rows, bars.columns, at, bar.v)
            matmul(bar.streams, link.channel, users, users, antennas, bar.v, True)
            fetch(bars.v, at + 1)
            write(bar.v, out.v, at)
            for k in range(users):
                along += dot(bar.v[k], new.v[k], antennas) / subcarriers
            if for_gain:
                adjoint(bar.streams, users, users, work.pull)
                matmul(work.pull, new.v, users, users, antennas, work.whitened, False)
                _write_conjugate(work.whitened, out.gain, at)

        # Normalising removes the gradient's part along the precoder, over the whole band.
        fill(sums, antennas, 0.0)
        for subcarrier in range(subcarriers):
            at = sample * subcarriers + subcarrier
            read(inputs.v, at, new.v)
            read(out.v, at, bar.v)
            fetch(inputs.v, at + 1)
            for k in range(users):
                own, column = inputs.user_scale[sample, subcarrier, k], zeros(sums)
                for n in range(0, antennas, width(bar.v[0])):
                    scaled = load(new.v[k], n) * load_twice(work.weights, n)
                    gradient = (load(bar.v[k], n) - scaled * (along * factor * own)) * factor
                    column += gradient * scaled
                    store(bar.v[k], n, gradient * own)
                out.user_scale[sample, subcarrier, k] = lane_sum(column)
            column_dots(bar.v, new.v, users, antennas, factors)
            for n in range(0, antennas, width(sums)):
                store(sums, n, load(sums, n) + load(factors, n))
            scale_columns(bar.v, work.weights, users, antennas, bar.v)
            write(bar.v, out.v, at)
        write_row(sums, out.antenna_scale, sample)
