"""The kernel for `send` of `steps/products.py`, and its backward pass, laid out as in `step.py`."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.access import (
    borrow,
    deliver,
    fetch,
    place_for,
    read,
    read_row,
    row_at,
    write,
    write_row,
)
from torch_qmimo.accel.direction import own_or_foreign
from torch_qmimo.accel.kernel import kernel
from torch_qmimo.accel.link import row_power, split_streams
from torch_qmimo.accel.maths import (
    adjoint,
    column_dots,
    conjugate,
    dot,
    fill,
    matmul,
    or_one,
    scale_columns,
    total,
    transpose,
)
from torch_qmimo.accel.simd import Matrix, inlined, lane_sum, load, load_twice, store, width, zeros
from torch_qmimo.accel.workspace import (
    Direction,
    Link,
    Scratch,
    clean_up_after,
    new_direction,
    new_workspace,
)


class SendInputs(NamedTuple):
    channel: int
    v: int
    antenna_scale: int
    user_scale: int


class SendOutputs(NamedTuple):
    v: int
    streams: int
    rows: int
    columns: int
    own: int
    foreign: int


@inlined
def write_powers(link: Link, direction: Direction, rows: int, columns: int, at: int) -> None:
    row_power(link, direction)
    write_row(direction.rows, link.antennas, rows, at)
    for k in range(link.users):
        row_at(columns, at, link.users, direction.rows)[k] = dot(
            direction.v[k], direction.v[k], link.antennas
        )


@inlined
def add_power_gradient(
    link: Link, work: Scratch, v: Matrix, bar: Matrix, rows: int, columns: int, at: int, out: Matrix
) -> None:
    """`bar`, plus what the bars of the rows' and the columns' powers give to that of `v`."""
    row_bars, column_bars = work.per_antenna[3], row_at(columns, at, link.users, work.ridge)
    read_row(rows, at, link.antennas, row_bars)
    for n in range(0, link.antennas, width(v[0])):
        row_bar = load_twice(row_bars, n)
        for k in range(link.users):
            store(out[k], n, load(bar[k], n) + 2 * load(v[k], n) * (row_bar + column_bars[k]))


@inlined
def _scale(
    link: Link, work: Scratch, inputs: SendInputs, at: int, factor: float, spare: Matrix, out: Matrix
) -> float:
    """With the antennas' scales in `work.weights`. Returns the power of `out`."""
    v, user_scale = borrow(link, inputs.v, at, spare), row_at(inputs.user_scale, at, link.users, work.ridge)
    power = zeros(work.weights)
    for n in range(0, link.antennas, width(out[0])):
        antenna_scale = load_twice(work.weights, n) * factor
        for k in range(link.users):
            scaled = load(v[k], n) * (antenna_scale * user_scale[k])
            store(out[k], n, scaled)
            power += scaled * scaled
    return lane_sum(power)


@inlined
def _normaliser(link: Link, work: Scratch, inputs: SendInputs, sample: int, subcarriers: int) -> float:
    power = 0.0
    for at in range(sample * subcarriers, (sample + 1) * subcarriers):
        power += _scale(link, work, inputs, at, 1.0, work.whitened, work.whitened)
        fetch(link, inputs.v, at + 1)
    return 1 / math.sqrt(or_one(power / subcarriers))


@kernel("a precoder's streams")
def send_forward(
    memory: np.ndarray,
    first: int,
    stop: int,
    channel: np.ndarray,
    real: np.ndarray,
    inputs: SendInputs,
    out: SendOutputs,
    normalising: bool,
) -> None:
    link, work = new_workspace(memory, channel, real)
    spare, users, antennas, subcarriers = (
        new_direction(memory, channel, real),
        link.users,
        link.antennas,
        channel.shape[1],
    )
    for sample in range(first, stop):
        read_row(inputs.antenna_scale, sample, antennas, work.weights)
        factor = _normaliser(link, work, inputs, sample, subcarriers) if normalising else 1.0
        for at in range(sample * subcarriers, (sample + 1) * subcarriers):
            new = Direction(place_for(link, out.v, at, spare.v), *spare[1:])
            transpose(borrow(link, inputs.channel, at, link.conjugated), users, antennas, link.transposed)
            _scale(link, work, inputs, at, factor, spare.v, new.v)
            fetch(link, inputs.channel, at + 1)
            matmul(new.v, link.transposed, users, antennas, users, new.streams, False)
            fetch(link, out.v, at + 1)
            deliver(link, new.v, out.v, at)
            write(new.streams, users, users, out.streams, at)
            write_powers(link, new, out.rows, out.columns, at)
            split_streams(link, work, new)
            write_row(new.signal, users, out.own, at)
            write_row(new.interference, users, out.foreign, at)
            clean_up_after(total(new.rows, antennas) + total(new.signal, users), memory, real)


@inlined
def _read_streams_bar(
    link: Link, work: Scratch, streams: int, bars: SendOutputs, at: int, out: Direction
) -> None:
    """With what comes through the powers that the users receive."""
    users = link.users
    read(streams, at, users, users, work.low_rank)
    read(bars.streams, at, users, users, out.streams)
    read_row(bars.own, at, users, out.signal)
    read_row(bars.foreign, at, users, out.interference)
    for k in range(0, users, width(work.low_rank[0])):
        for stream in range(users):
            power_bar = own_or_foreign(work, stream, k, out.signal, out.interference)
            store(
                out.streams[stream],
                k,
                load(out.streams[stream], k) + 2 * power_bar * load(work.low_rank[stream], k),
            )


@kernel("the gradient of a precoder's streams")
def send_backward(
    memory: np.ndarray,
    first: int,
    stop: int,
    channel: np.ndarray,
    real: np.ndarray,
    inputs: SendInputs,
    streams: int,
    bars: SendOutputs,
    out: SendInputs,
    normalising: bool,
) -> None:
    link, work = new_workspace(memory, channel, real)
    sent, spare = new_direction(memory, channel, real).v, new_direction(memory, channel, real)
    users, antennas, subcarriers = link.users, link.antennas, channel.shape[1]
    sums, dots = work.per_antenna[0], work.per_antenna[1]
    for sample in range(first, stop):
        read_row(inputs.antenna_scale, sample, antennas, work.weights)
        factor = _normaliser(link, work, inputs, sample, subcarriers) if normalising else 1.0
        along = zeros(sums)
        for at in range(sample * subcarriers, (sample + 1) * subcarriers):
            conjugate(borrow(link, inputs.channel, at, link.conjugated), users, antennas, link.conjugated)
            _scale(link, work, inputs, at, factor, sent, sent)
            fetch(link, inputs.channel, at + 1)
            _read_streams_bar(link, work, streams, bars, at, spare)
            bar, given = place_for(link, out.v, at, spare.v), borrow(link, bars.v, at, spare.v)
            add_power_gradient(link, work, sent, given, bars.rows, bars.columns, at, bar)
            fetch(link, bars.v, at + 1)
            matmul(spare.streams, link.conjugated, users, users, antennas, bar, True)
            fetch(link, out.v, at + 1)
            deliver(link, bar, out.v, at)
            for n in range(0, antennas, width(bar[0])):
                for k in range(users):
                    along += load(bar[k], n) * load(sent[k], n)
            if out.channel:
                adjoint(spare.streams, users, users, work.low_rank)
                matmul(work.low_rank, sent, users, users, antennas, work.whitened, False)
                channel_bar = place_for(link, out.channel, at, work.whitened)
                conjugate(work.whitened, users, antennas, channel_bar)
                deliver(link, channel_bar, out.channel, at)
                fetch(link, out.channel, at + 1)

        # Normalising removes the gradient's part along the precoder, over the whole band.
        removed = lane_sum(along) / subcarriers * factor if normalising else 0.0
        fill(sums, antennas, 0.0)
        for at in range(sample * subcarriers, (sample + 1) * subcarriers):
            v, bar = borrow(link, inputs.v, at, sent), borrow(link, out.v, at, spare.v)
            for k in range(users):
                own, column = row_at(inputs.user_scale, at, users, sums)[k], zeros(sums)
                for n in range(0, antennas, width(bar[0])):
                    scaled = load(v[k], n) * load_twice(work.weights, n)
                    gradient = (load(bar[k], n) - scaled * (removed * own)) * factor
                    column += gradient * scaled
                    store(bar[k], n, gradient * own)
                row_at(out.user_scale, at, users, sums)[k] = lane_sum(column)
            column_dots(bar, v, users, antennas, dots)
            for n in range(0, antennas, width(sums)):
                store(sums, n, load(sums, n) + load(dots, n))
            scale_columns(bar, work.weights, users, antennas, bar)
            deliver(link, bar, out.v, at)
        write_row(sums, antennas, out.antenna_scale, sample)
        clean_up_after(total(sums, antennas), memory, real)
