"""Kernels for `solvers/steps/products.py`, each with its backward pass.

Arrays hold the transposes of the torch path's matrices, as the workspace does. A bar in a comment marks
a gradient, and the letters are those of the direction step in `docs/model.md`.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.solvers.fused.direction import ADC_LOAD, FOREIGN_LOAD, KEEP, OWN_LOAD, probe, solve_step
from torch_qmimo.solvers.fused.kernel import kernel
from torch_qmimo.solvers.fused.link import load_channel, load_gain, row_power, split_streams
from torch_qmimo.solvers.fused.maths import (
    adjoint,
    column_dots,
    conjugate,
    dot,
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
    width,
    zeros,
)
from torch_qmimo.solvers.fused.workspace import (
    Direction,
    Link,
    Scratch,
    new_direction,
    new_link,
    new_matrix,
    new_scratch,
)
from torch_qmimo.solvers.steps.woodbury import LOADING


class StepInputs(NamedTuple):
    """With the batch and the band as one axis."""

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
def _take_step(
    link: Link,
    work: Scratch,
    inputs: StepInputs,
    sample: int,
    own_blocks: bool,
    old: Direction,
    new: Direction,
) -> None:
    load_gain(link, inputs.gain, sample)
    read(inputs.v, sample, old.v)
    read(inputs.streams, sample, old.streams)
    read_row(inputs.weights, sample, work.weights)
    read_row(inputs.keep, sample, work.per_antenna[KEEP])
    # The padding's users have no channel, and any positive ridge serves them.
    fill(work.ridge, link.users, 1.0)
    read_row(inputs.ridge, sample, work.ridge)
    read_row(inputs.foreign_load, sample, work.per_user[FOREIGN_LOAD])
    read_row(inputs.own_load, sample, work.per_user[OWN_LOAD])
    read_row(inputs.adc_load, sample, work.per_user[ADC_LOAD])
    solve_step(link, work, old, own_blocks, new)


@kernel("the direction step")
def step_forward(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: StepInputs,
    out: StepOutputs,
    imprecise: np.ndarray,
    own_blocks: bool,
    probing: bool,
) -> None:
    gain, real = inputs.gain, inputs.weights
    link, work = new_link(memory, gain, real), new_scratch(memory, gain, real)
    old, new = new_direction(memory, gain, real), new_direction(memory, gain, real)
    for sample in range(first, stop):
        _take_step(link, work, inputs, sample, own_blocks, old, new)
        write(new.v, out.v, sample)
        imprecise[sample], work.imprecise[0] = work.imprecise[0] > 0, 0
        if probing:
            row_power(link, new)
            probe(link, work)
            write_row(new.rows, out.rows, sample)
            write_row(work.leverage, out.leverage, sample)
            write(work.overlap, out.overlap, sample)
            for k in range(link.users):
                out.columns[sample, k] = dot(new.v[k], new.v[k], link.antennas)


@inlined
def _add_power_gradient(
    link: Link, work: Scratch, v: Matrix, rows: np.ndarray, columns: np.ndarray, at: int, bar: Matrix
) -> None:
    """What the gradients of the rows' and the columns' powers add to that of `v`."""
    factors = work.per_antenna[3]
    read_row(rows, at, factors)
    for k in range(link.users):
        for n in range(0, link.antennas, width(v[0])):
            store(
                bar[k],
                n,
                load(bar[k], n) + 2 * load(v[k], n) * (load_twice(factors, n) + rows_of(columns)[at][k]),
            )


@kernel("the direction step's gradient")
def step_backward(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: StepInputs,
    bars: StepOutputs,
    out: StepInputs,
    own_blocks: bool,
    for_gain: bool,
) -> None:
    gain, real = inputs.gain, inputs.weights
    link, work = new_link(memory, gain, real), new_scratch(memory, gain, real)
    old, new = new_direction(memory, gain, real), new_direction(memory, gain, real)
    users, antennas = link.users, link.antennas
    bar, wide, partial = (
        new_matrix(memory, gain, users, antennas),
        new_matrix(memory, gain, users, antennas),
        new_matrix(memory, gain, users, antennas),
    )
    pull_bar, middle = new_matrix(memory, gain, users, users), new_matrix(memory, gain, users, users)
    left, right = new_matrix(memory, gain, users, users), new_matrix(memory, gain, users, users)
    inverse, keep, leverage_bar, factors = (
        work.inverse,
        work.per_antenna[KEEP],
        work.per_antenna[1],
        work.per_antenna[2],
    )
    loading = LOADING * users * epsilon(zeros(keep))
    for sample in range(first, stop):
        _take_step(link, work, inputs, sample, own_blocks, old, new)
        read(bars.v, sample, bar)
        _add_power_gradient(link, work, new.v, bars.rows, bars.columns, sample, bar)
        read_row(bars.leverage, sample, leverage_bar)

        # `middle` gathers the gradient of Q that does not come through Q·P: leverage, overlap and pivots.
        scale_columns(work.whitened, leverage_bar, users, antennas, wide)
        matmul(wide, link.gain, users, antennas, users, middle, False)
        for j in range(users):
            for k in range(users):
                if j != k:
                    entry, pivots = inverse[j][k], inverse[j][j].real * inverse[k][k].real
                    weight = (bars.overlap[sample, j, k] + bars.overlap[sample, k, j]) / pivots
                    middle[j][k] += weight * entry
                    middle[j][j] -= weight * (entry.real**2 + entry.imag**2) / inverse[j][j].real

        scale_columns(bar, work.weights, users, antennas, wide)
        matmul(wide, link.gain, users, antennas, users, left, False)
        matmul(left, inverse, users, users, users, pull_bar, False)
        for k in range(users):
            ridge, adc_load, stream = work.ridge[k], work.per_user[ADC_LOAD][k], old.streams[k][k]
            ridge_bar = own_load_bar = adc_load_bar = 0.0
            own_pull_bar = 0j
            if own_blocks:
                removed, pivot, residual = 1 - adc_load * ridge, inverse[k][k].real, work.residual[k]
                divisor = adc_load + removed * pivot
                factor = removed / divisor
                factor_bar = (pull_bar[k][k].conjugate() * residual).real
                own_pull_bar = pull_bar[k][k] * factor
                middle[k][k] += (own_pull_bar * residual.conjugate()).real * factor - factor_bar * factor**2
                ridge_bar = -factor_bar * (adc_load / divisor) ** 2
                adc_load_bar = -factor_bar / divisor / divisor
                own_load_bar = (stream.conjugate() * own_pull_bar).real
                for user in range(users):
                    pull_bar[k][user] -= own_pull_bar * inverse[k][user]
            out.ridge[sample, k], out.own_load[sample, k], out.adc_load[sample, k] = (
                ridge_bar,
                own_load_bar,
                adc_load_bar,
            )
            out.streams[sample, k, k] = own_pull_bar * work.per_user[OWN_LOAD][k]

        # The Gram matrix's gradient is −P̄·Yᴴ − Q·middle·Q, and only its Hermitian part counts.
        adjoint(work.shared, users, left)
        matmul(left, pull_bar, users, users, users, right, False)
        matmul(middle, inverse, users, users, users, work.pull, False)
        matmul(inverse, work.pull, users, users, users, right, True)
        for j in range(users):
            for k in range(users):
                middle[j][k] = -0.5 * (right[j][k] + right[k][j].conjugate())
        for k in range(users):
            ridge, own_load, foreign_load = (
                work.ridge[k],
                work.per_user[OWN_LOAD][k],
                work.per_user[FOREIGN_LOAD][k],
            )
            foreign = 0.0
            for stream in range(users):
                if stream != k:
                    foreign += (old.streams[stream][k].conjugate() * pull_bar[stream][k]).real
                    out.streams[sample, stream, k] = ridge * foreign_load * pull_bar[stream][k]
            own = (old.streams[k][k].conjugate() * pull_bar[k][k]).real
            out.streams[sample, k, k] += ridge * own_load * pull_bar[k][k]
            out.foreign_load[sample, k] = ridge * foreign
            out.own_load[sample, k] += ridge * own
            out.ridge[sample, k] += middle[k][k].real + foreign_load * foreign + own_load * own
            middle[k][k] += loading * out.ridge[sample, k]

        # The weights' gradient is each antenna's channel times `partial` plus `wide`.
        matmul(inverse, link.channel, users, users, antennas, wide, False)
        scale_columns(wide, leverage_bar, users, antennas, wide)
        matmul(middle, link.channel, users, users, antennas, wide, True)
        matmul(left, bar, users, users, antennas, partial, False)
        for k in range(users):
            for n in range(0, antennas, width(bar[0])):
                store(partial[k], n, load(partial[k], n) + load(wide[k], n))
        column_dots(partial, link.channel, users, antennas, factors)
        write_row(factors, out.weights, sample)

        for k in range(users):
            scale(pull_bar[k], -1.0, users, pull_bar[k])
        matmul(pull_bar, link.channel, users, users, antennas, bar, True)
        column_dots(bar, old.v, users, antennas, factors)
        write_row(factors, out.keep, sample)
        scale_columns(bar, keep, users, antennas, bar)
        write(bar, out.v, sample)
        if for_gain:
            for k in range(users):
                for n in range(0, antennas, width(bar[0])):
                    store(
                        partial[k], n, (load(partial[k], n) + load(wide[k], n)) * load_twice(work.weights, n)
                    )
            scale_columns(old.v, keep, users, antennas, wide)
            adjoint(pull_bar, users, left)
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
    gain, real = inputs.gain[0], inputs.antenna_scale
    link, work, new = (
        new_link(memory, gain, real),
        new_scratch(memory, gain, real),
        new_direction(memory, gain, real),
    )
    users, antennas = link.users, link.antennas
    for sample in range(first, stop):
        factor = _normaliser(link, work, inputs, sample, new.v)
        for subcarrier in range(len(gain)):
            at = sample * len(gain) + subcarrier
            load_gain(link, inputs.gain, at)
            _scaled(link, work, inputs, sample, subcarrier, factor, new.v)
            row_power(link, new)
            matmul(new.v, link.gain, users, antennas, users, new.streams, False)
            write(new.v, out.v, at)
            write(new.streams, out.streams, at)
            write_row(new.rows, out.rows, at)
            split_streams(link, work, new)
            write_row(new.signal, out.own, at)
            write_row(new.leakage, out.foreign, at)
            for k in range(users):
                out.columns[sample, subcarrier, k] = dot(new.v[k], new.v[k], antennas)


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
    gain, real = inputs.gain[0], inputs.antenna_scale
    link, work = new_link(memory, gain, real), new_scratch(memory, gain, real)
    new, bar = new_direction(memory, gain, real), new_direction(memory, gain, real)
    users, antennas, subcarriers = link.users, link.antennas, len(gain)
    sums, factors = work.per_antenna[0], work.per_antenna[1]
    for sample in range(first, stop):
        factor, along = _normaliser(link, work, inputs, sample, new.v), 0.0
        for subcarrier in range(subcarriers):
            at = sample * subcarriers + subcarrier
            load_channel(link, inputs.gain, at)
            _scaled(link, work, inputs, sample, subcarrier, factor, new.v)
            for stream in range(users):
                for k in range(users):
                    power_bar = (
                        bars.own[sample, subcarrier, k]
                        if stream == k
                        else bars.foreign[sample, subcarrier, k]
                    )
                    bar.streams[stream][k] = (
                        bars.streams[sample, subcarrier, stream, k]
                        + 2 * power_bar * streams[sample, subcarrier, stream, k]
                    )
            read(bars.v, at, bar.v)
            _add_power_gradient(link, work, new.v, bars.rows, bars.columns, at, bar.v)
            matmul(bar.streams, link.channel, users, users, antennas, bar.v, True)
            write(bar.v, out.v, at)
            for k in range(users):
                along += dot(bar.v[k], new.v[k], antennas) / subcarriers
            if for_gain:
                adjoint(bar.streams, users, work.pull)
                matmul(work.pull, new.v, users, users, antennas, work.whitened, False)
                _write_conjugate(work.whitened, out.gain, at)

        # Normalising removes the gradient's part along the precoder, over the whole band.
        fill(sums, antennas, 0.0)
        for subcarrier in range(subcarriers):
            at = sample * subcarriers + subcarrier
            read(inputs.v, at, new.v)
            read(out.v, at, bar.v)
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
