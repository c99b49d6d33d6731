"""Mirrors `woodbury.py` and `direction.py` of `solvers/steps/`."""

import math

from torch_qmimo.model.rates import LN2
from torch_qmimo.solvers.fused.link import transmit, unit_columns, unit_norm
from torch_qmimo.solvers.fused.maths import dot, fill, invert, matmul, scale, scale_columns
from torch_qmimo.solvers.fused.simd import (
    Pointer,
    Vector,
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
from torch_qmimo.solvers.fused.workspace import Direction, Link, Scratch
from torch_qmimo.solvers.steps.woodbury import LOADING, MAX_LOADING_EFFECT


@inlined
def weighted_distortion(link: Link, loads: Pointer, n: int) -> Vector:
    result = zeros(loads)
    for k in range(link.users):
        result += loads[k] * load(link.distortion[k], n)
    return result


@compiled
def woodbury(link: Link, work: Scratch) -> None:
    """From `work.weights` and `work.ridge` to `work.whitened` and `work.inverse`."""
    users, inverse = link.users, work.inverse
    scale_columns(link.channel, work.weights, users, link.antennas, work.whitened)
    matmul(work.whitened, link.gain, users, link.antennas, users, work.gram, False)
    for k in range(users):
        work.loading[k] = LOADING * users * epsilon(zeros(work.ridge)) * work.gram[k][k].real
        work.ridge[k] += work.loading[k]
        for i in range(0, users, width(inverse[0])):
            store(inverse[k], i, load(work.gram[k], i) + work.ridge[k] * load(work.identity[k], i))
    invert(inverse, work.identity, users)
    for k in range(users):
        if work.loading[k] * inverse[k][k].real > MAX_LOADING_EFFECT:
            work.imprecise[0] = 1


@compiled
def noise_weights(link: Link, loads: Pointer, out: Pointer) -> None:
    for n in range(0, link.antennas, width(out)):
        store(out, n, 1 / (1 + weighted_distortion(link, loads, n)))


@compiled
def start_from_rzf(link: Link, work: Scratch, tau: float, out: Direction) -> None:
    """The direction of `equal_share_beams`."""
    loads = work.per_user[0]
    fill(loads, link.users, tau / link.users)
    fill(work.ridge, link.users, link.users / tau)
    noise_weights(link, loads, work.weights)
    woodbury(link, work)
    matmul(work.inverse, work.whitened, link.users, link.users, link.antennas, out.v, False)
    unit_columns(link, out)
    unit_norm(link, out)
    transmit(link, work, out)


@compiled
def antenna_penalty(link: Link, rows: Pointer, mu: float, rho: float, out: Pointer) -> None:
    weight = mu * LN2 / math.log1p(1 / rho)
    shared = zeros(rows)
    for n in range(0, link.antennas, width(rows)):
        knee = load(link.dac_gain, n) * rho
        own = weight * load(link.antenna_power, n) / (knee + load(rows, n))
        shared += own * knee
        store(out, n, own)
    for n in range(0, link.antennas, width(rows)):
        store(out, n, load(out, n) + lane_sum(shared))


@compiled
def direction_step(
    link: Link, work: Scratch, old: Direction, tau: float, penalty: Pointer, damping: float, new: Direction
) -> None:
    """Writes `new.v`, its rows and its streams. `penalty` may be `work.weights`."""
    users, antennas = link.users, link.antennas
    common, loads, inverse_total, own_share = (
        work.per_user[0],
        work.per_user[1],
        work.per_user[2],
        work.per_user[3],
    )
    ridge, pull, shared, inverse, keep = work.ridge, work.pull, work.shared, work.inverse, work.per_antenna[0]
    noise = 1 / tau
    for k in range(0, users, width(ridge)):
        signal, interference = load(old.signal, k), load(old.leakage, k) + noise
        reciprocal = 1 / (interference + signal)
        weight = (signal / interference + damping) * reciprocal
        store(inverse_total, k, reciprocal)
        store(common, k, damping * reciprocal)
        store(loads, k, weight)
        store(ridge, k, 1 / weight)
        store(own_share, k, load(link.adc_distortion, k) / interference)
    load_noise, common_noise = (
        noise * dot(loads, link.is_user, users),
        noise * dot(common, link.is_user, users),
    )
    for n in range(0, antennas, width(keep)):
        weights = 1 / (weighted_distortion(link, loads, n) + load_noise + load(penalty, n))
        store(work.weights, n, weights)
        store(keep, n, (weighted_distortion(link, common, n) + common_noise) * weights)
    scale_columns(old.v, keep, users, antennas, new.v)
    matmul(new.v, link.gain, users, antennas, users, new.streams, False)
    woodbury(link, work)
    for stream in range(users):
        for k in range(0, users, width(pull[0])):
            is_own = load(work.identity[stream], k)
            is_own += times_i(is_own)
            factor = (is_own + (1 - is_own) * damping) * load_twice(inverse_total, k) * load_twice(ridge, k)
            store(pull[stream], k, load(old.streams[stream], k) * factor - load(new.streams[stream], k))
    matmul(pull, inverse, users, users, users, shared, False)
    for stream in range(users):
        share = own_share[stream] * ridge[stream]
        removed = (1 - share) * ridge[stream]
        gain = removed / (share + removed * inverse[stream][stream].real)
        received, through = old.streams[stream][stream], shared[stream][stream]
        real = gain * (received.real * inverse_total[stream] - through.real)
        imag = gain * (received.imag * inverse_total[stream] - through.imag)
        for k in range(0, users, width(pull[0])):
            column = load(inverse[stream], k)
            store(shared[stream], k, load(shared[stream], k) + real * column + imag * times_i(column))
    matmul(shared, work.whitened, users, users, antennas, new.v, True)
    # The new streams follow from the Gram matrix, which saves a product over the antennas.
    matmul(shared, work.gram, users, users, users, new.streams, True)
    shrink = unit_norm(link, new)
    for stream in range(users):
        scale(new.streams[stream], shrink, users, new.streams[stream])
