"""Mirrors the two O(NK²) functions of `solvers/steps/uplink.py`, which are most of `MaxEE`'s time."""

import numpy as np

from torch_qmimo.model.rates import LN2
from torch_qmimo.solvers.fused.direction import noise_weights, woodbury
from torch_qmimo.solvers.fused.kernel import kernel
from torch_qmimo.solvers.fused.link import transpose_channel, unit_columns
from torch_qmimo.solvers.fused.maths import abs2, dot, log1p, matmul, scale
from torch_qmimo.solvers.fused.simd import (
    add_pairs,
    compiled,
    epsilon,
    load,
    maximum,
    store,
    width,
    zeros,
)
from torch_qmimo.solvers.fused.workspace import Link, Scratch, new_direction, new_link, new_scratch

# gain, distortion, adc_distortion, active, loads
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def factorise(link: Link, work: Scratch, arrays: Arrays, sample: int) -> None:
    """Loads a sample and inverts its system. The unmasked weights stay in `work.per_antenna[0]`."""
    gain, distortion, adc_distortion, active, loads = arrays
    for k in range(link.users):
        link.adc_distortion[k] = adc_distortion[sample, k]
        work.per_user[0][k], work.ridge[k] = loads[sample, k], 1 / loads[sample, k]
        for n in range(link.antennas):
            link.channel[k][n] = gain[sample, k, n].conjugate()
            link.distortion[k][n] = distortion[sample, k, n]
    transpose_channel(link)
    weights, on = work.per_antenna[0], work.on
    noise_weights(link, work.per_user[0], weights)
    for n in range(link.antennas):
        on[n] = 1.0 if active[sample, n] else 0.0
        work.weights[n] = weights[n] * on[n]
    woodbury(link, work)


@kernel("MaxEE's beams")
def mmse_coupling(
    memory: np.ndarray, first: int, stop: int, arrays: Arrays, signal: np.ndarray, leakage: np.ndarray
) -> None:
    gain = arrays[0]
    link, work = new_link(memory, gain, signal), new_scratch(memory, gain, signal)
    beams, users, powers = new_direction(memory, gain, signal), link.users, work.per_antenna[2]
    for sample in range(first, stop):
        factorise(link, work, arrays, sample)
        for k in range(users):
            scale(work.inverse[k], work.ridge[k], users, work.inverse[k])
        matmul(work.inverse, work.whitened, users, users, link.antennas, beams.v, False)
        unit_columns(link, beams)
        matmul(beams.v, link.gain, users, link.antennas, users, beams.streams, False)
        for k in range(users):
            for n in range(0, link.antennas, width(powers)):
                store(powers, n, abs2(beams.v[k], n))
            for user in range(users):
                stream = beams.streams[k][user]
                power = stream.real**2 + stream.imag**2
                if user == k:
                    signal[sample, k] = (1 - link.adc_distortion[k]) * power
                    power *= link.adc_distortion[k]
                leakage[sample, user, k] = power + dot(link.distortion[user], powers, link.antennas)


@kernel("MaxEE's antenna ranking")
def rates_of_antennas(memory: np.ndarray, first: int, stop: int, arrays: Arrays, out: np.ndarray) -> None:
    """`out` is `[B, K, N]`."""
    gain = arrays[0]
    link, work = new_link(memory, gain, out), new_scratch(memory, gain, out)
    response, users = new_direction(memory, gain, out).v, link.users
    weights, on, scales, rates = (
        work.per_antenna[0],
        work.on,
        work.per_antenna[2],
        work.per_antenna[3],
    )
    eps, half = epsilon(zeros(rates)), width(response[0])
    for sample in range(first, stop):
        factorise(link, work, arrays, sample)
        matmul(work.inverse, link.channel, users, users, link.antennas, response, False)
        for n in range(0, link.antennas, width(rates)):
            low = high = zeros(rates)
            for k in range(users):
                low += load(response[k], n) * load(link.channel[k], n)
                high += load(response[k], n + half) * load(link.channel[k], n + half)
            signed = (1 - 2 * load(on, n)) * load(weights, n)
            store(scales, n, (0 - signed) / maximum(1 + signed * add_pairs(low, high), eps))
        for k in range(users):
            share = (1 - link.adc_distortion[k]) * work.ridge[k]
            share /= link.adc_distortion[k] + share * work.inverse[k][k].real
            for n in range(0, link.antennas, width(rates)):
                change = maximum(load(scales, n) * abs2(response[k], n) * share, eps - 1)
                store(rates, n, (2 * load(on, n) - 1) * log1p(change) * (1 / LN2))
            for n in range(link.antennas):
                out[sample, k, n] = rates[n]
