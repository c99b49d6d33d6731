"""Mirrors the O(NK²) functions of `algorithms/steps/uplink.py`, for a narrow band."""

from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.access import load_channel, read, read_row, write, write_row
from torch_qmimo.accel.direction import noise_weights, woodbury
from torch_qmimo.accel.kernel import kernel
from torch_qmimo.accel.maths import (
    abs2,
    fill,
    matmul,
    or_one,
    scale,
)
from torch_qmimo.accel.simd import (
    Matrix,
    Pointer,
    compiled,
    lane_numbers,
    lane_sum,
    load,
    select,
    store,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import (
    Direction,
    Link,
    Scratch,
    new_direction,
    new_link,
    new_matrix,
    new_workspace,
)


class UplinkInputs(NamedTuple):
    channel: np.ndarray
    distortion: np.ndarray  # with the channel error
    adc_distortion: np.ndarray
    active: np.ndarray
    dual_powers: np.ndarray


class Coupling(NamedTuple):
    signal: Pointer
    interference: Matrix  # [beam, user]
    distortion: Matrix  # [N, K]: the link's, transposed


@compiled
def new_coupling(memory: np.ndarray, inputs: UplinkInputs) -> Coupling:
    _, users, antennas = inputs.channel.shape
    real = inputs.dual_powers
    return Coupling(
        new_matrix(memory, real, 1, users)[0],
        new_matrix(memory, real, users, users),
        new_matrix(memory, real, antennas, users),
    )


@compiled
def load_whole(link: Link, inputs: UplinkInputs, sample: int, on: Pointer, dual_powers: Pointer) -> None:
    load_channel(link, inputs.channel.ctypes.data, sample)
    read(inputs.distortion.ctypes.data, sample, link.users, link.antennas, link.distortion)
    read_row(inputs.adc_distortion.ctypes.data, sample, link.users, link.adc_distortion)
    read_row(inputs.dual_powers.ctypes.data, sample, link.users, dual_powers)
    for n in range(link.antennas):
        on[n] = inputs.active[sample, n]


@compiled
def compacted(whole: Link, on: Pointer, coupling: Coupling, out: Link) -> Link:
    """The link of the antennas that are on, in the memory of `out`."""
    count, users = 0, whole.users
    for k in range(users):
        fill(out.conjugated[k], whole.antennas, 0.0)
        fill(out.distortion[k], whole.antennas, 0.0)
    for n in range(whole.antennas):
        if on[n] > 0:
            scale(whole.transposed[n], 1.0, users, out.transposed[count])
            for k in range(users):
                out.conjugated[k][count] = whole.conjugated[k][n]
                out.distortion[k][count] = coupling.distortion[count][k] = whole.distortion[k][n]
            count += 1
    return Link(users, count, out.conjugated, out.transposed, out.distortion, *whole[5:])


@compiled
def factorise(link: Link, work: Scratch, dual_powers: Pointer) -> None:
    """With `work.weights` in place."""
    for k in range(0, link.users, width(dual_powers)):
        store(work.ridge, k, 1 / (load(dual_powers, k) + (1 - load(link.is_user, k))))
    woodbury(link, work)


@compiled
def couple(link: Link, work: Scratch, dual_powers: Pointer, beams: Direction, out: Coupling) -> None:
    users, powers = link.users, beams.rows
    noise_weights(link, dual_powers, work.weights)
    factorise(link, work, dual_powers)
    for k in range(users):
        scale(work.inverse[k], work.ridge[k], users, work.inverse[k])
    matmul(work.inverse, work.whitened, users, users, link.antennas, beams.v, False)
    matmul(work.inverse, work.gram, users, users, users, beams.streams, False)
    for beam in range(users):
        length = zeros(powers)
        for n in range(0, link.antennas, width(powers)):
            power = abs2(beams.v[beam], n)
            if n + width(powers) // 2 >= link.antennas:
                # The second half of this vector may be left from a larger set.
                power = select(link.antennas - n - lane_numbers(powers), power, zeros(powers))
            store(powers, n, power)
            length += power
        share = 1 / or_one(lane_sum(length))
        for k in range(0, users, width(powers)):
            even = abs2(beams.streams[beam], k) * (
                1 - abs2(work.identity[beam], k) * (1 - load(link.adc_distortion, k))
            )
            odd = zeros(powers)
            for n in range(0, link.antennas, 2):
                even += powers[n] * load(out.distortion[n], k)
                odd += powers[n + 1] * load(out.distortion[n + 1], k)
            store(out.interference[beam], k, (even + odd) * share)
        own = beams.streams[beam][beam]
        out.signal[beam] = (1 - link.adc_distortion[beam]) * (own.real**2 + own.imag**2) * share


@kernel("the search's beams")
def mmse_coupling(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: UplinkInputs,
    signal: np.ndarray,
    interference: np.ndarray,
) -> None:
    """`interference` is `[B, beam, user]`."""
    channel, real = inputs.channel, inputs.dual_powers
    whole, (part, work) = new_link(memory, channel, real), new_workspace(memory, channel, real)
    beams, coupling, dual_powers = (
        new_direction(memory, channel, real),
        new_coupling(memory, inputs),
        work.per_user[0],
    )
    for sample in range(first, stop):
        load_whole(whole, inputs, sample, work.on, dual_powers)
        couple(compacted(whole, work.on, coupling, part), work, dual_powers, beams, coupling)
        write_row(coupling.signal, whole.users, signal.ctypes.data, sample)
        write(coupling.interference, whole.users, whole.users, interference.ctypes.data, sample)
