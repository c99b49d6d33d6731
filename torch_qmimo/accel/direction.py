"""Mirrors `woodbury.py` and `direction.py` of `algorithms/steps/`."""

import math

from torch_qmimo.accel.link import transmit, unit_columns, unit_norm
from torch_qmimo.accel.maths import (
    column_dots,
    dot,
    fill,
    invert,
    matmul,
    scale_columns,
    scale_matrix,
)
from torch_qmimo.accel.simd import (
    Pointer,
    Vector,
    add_pairs,
    compiled,
    epsilon,
    inlined,
    lane_sum,
    load,
    load_twice,
    select,
    store,
    times_i,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import Direction, Link, Scratch
from torch_qmimo.algorithms.steps.woodbury import LOADING, MAX_LOADING_EFFECT
from torch_qmimo.model.rates import LN2

# Where `solve_step` finds its terms, in the scratch rows for antennas and for users.
DIAGONAL_RATIO = 0
FOREIGN_LOAD, OWN_LOAD, ADC_LOAD, LOADS = range(4)


@inlined
def weighted_distortion(link: Link, dual_powers: Pointer, n: int) -> Vector:
    result = zeros(dual_powers)
    for k in range(link.users):
        result += dual_powers[k] * load(link.distortion[k], n)
    return result


@compiled
def woodbury(link: Link, work: Scratch) -> None:
    """From `work.weights` and `work.ridge` to `work.whitened` and `work.inverse`."""
    users, inverse = link.users, work.inverse
    scale_columns(link.conjugated, work.weights, users, link.antennas, work.whitened)
    matmul(work.whitened, link.transposed, users, link.antennas, users, work.gram, False)
    for k in range(users):
        work.loading[k] = LOADING * users * epsilon(zeros(work.ridge)) * work.gram[k][k].real
        work.ridge[k] += work.loading[k]
    for i in range(0, users, width(inverse[0])):
        for k in range(users):
            store(inverse[k], i, load(work.gram[k], i) + work.ridge[k] * load(work.identity[k], i))
    invert(inverse, work.identity, users)
    for k in range(users):
        if work.loading[k] * inverse[k][k].real > MAX_LOADING_EFFECT:
            work.imprecise[0] = 1


@compiled
def noise_weights(link: Link, dual_powers: Pointer, out: Pointer) -> None:
    for n in range(0, link.antennas, width(out)):
        store(out, n, 1 / (1 + weighted_distortion(link, dual_powers, n)))


@compiled
def regularised_beams(link: Link, work: Scratch, tau: float, out: Direction) -> None:
    """With `equalise_users`, this is `regularised_start` for users that share `tau` equally."""
    dual_powers = work.per_user[0]
    fill(dual_powers, link.users, tau / link.users)
    fill(work.ridge, link.users, link.users / tau)
    noise_weights(link, dual_powers, work.weights)
    woodbury(link, work)
    matmul(work.inverse, work.whitened, link.users, link.users, link.antennas, out.v, False)


@compiled
def equalise_users(link: Link, work: Scratch, out: Direction) -> None:
    unit_columns(link, out)
    unit_norm(link, out)
    transmit(link, work, out)


@compiled
def antenna_penalty(
    link: Link, rows: Pointer, mu: float, rho: float, own_scale: Pointer, out: Pointer
) -> None:
    weight = mu * LN2 / math.log1p(1 / rho)
    shared = zeros(rows)
    for n in range(0, link.antennas, width(rows)):
        knee = load(link.dac_gain, n) * rho
        own = weight * load(link.antenna_power, n) / (knee + load(rows, n))
        shared += own * knee
        store(out, n, own * load(own_scale, n))
    for n in range(0, link.antennas, width(rows)):
        store(out, n, load(out, n) + lane_sum(shared))


@compiled
def direction_step(
    link: Link,
    work: Scratch,
    old: Direction,
    tau: float,
    penalty: Pointer,
    damping: float,
    user_weights: Pointer,
    new: Direction,
) -> None:
    """Writes `new.v`, its rows and its streams. `penalty` may be `work.weights`."""
    users, common, dual_powers = link.users, work.per_user[FOREIGN_LOAD], work.per_user[LOADS]
    noise = 1 / tau
    for k in range(0, users, width(dual_powers)):
        signal, disturbance = load(old.signal, k), load(old.interference, k) + noise
        own_load = load(user_weights, k) / (disturbance + signal)
        weight = (signal / disturbance + damping) * own_load
        store(work.per_user[OWN_LOAD], k, own_load)
        store(common, k, damping * own_load)
        store(dual_powers, k, weight)
        store(work.ridge, k, 1 / (weight + (1 - load(link.is_user, k))))
        store(work.per_user[ADC_LOAD], k, load(link.adc_distortion, k) * load(user_weights, k) / disturbance)
    load_noise, common_noise = (
        noise * dot(dual_powers, link.is_user, users),
        noise * dot(common, link.is_user, users),
    )
    for n in range(0, link.antennas, width(dual_powers)):
        cost = weighted_distortion(link, dual_powers, n) + load_noise
        weights = 1 / (cost + load(penalty, n))
        store(work.cost, n, cost)
        store(work.weights, n, weights)
        store(
            work.per_antenna[DIAGONAL_RATIO],
            n,
            (weighted_distortion(link, common, n) + common_noise) * weights,
        )
    solve_step(link, work, old, True, new)
    # The new streams follow from the Gram matrix, which saves a product over the antennas.
    matmul(work.shared, work.gram, users, users, users, new.streams, True)
    scale_matrix(new.streams, unit_norm(link, new), users, users, new.streams)


@inlined
def own_or_foreign(work: Scratch, stream: int, k: int, own: Pointer, foreign: Pointer) -> Vector:
    """Real factors for a stream's complex entries from user k on."""
    is_own = load(work.identity[stream], k)
    return select(is_own + times_i(is_own), load_twice(own, k), load_twice(foreign, k))


@compiled
def solve_step(link: Link, work: Scratch, old: Direction, own_blocks: bool, new: Direction) -> None:
    """Writes `new.v`, with the kept part's streams in `new.streams` and the rest in `work.shared`."""
    users, antennas = link.users, link.antennas
    ridge, low_rank, shared, inverse = work.ridge, work.low_rank, work.shared, work.inverse
    foreign_load, own_load, adc_load = (
        work.per_user[FOREIGN_LOAD],
        work.per_user[OWN_LOAD],
        work.per_user[ADC_LOAD],
    )
    scale_columns(old.v, work.per_antenna[DIAGONAL_RATIO], users, antennas, new.v)
    matmul(new.v, link.transposed, users, antennas, users, new.streams, False)
    woodbury(link, work)
    for k in range(0, users, width(low_rank[0])):
        for stream in range(users):
            factor = own_or_foreign(work, stream, k, own_load, foreign_load) * load_twice(ridge, k)
            store(low_rank[stream], k, load(old.streams[stream], k) * factor - load(new.streams[stream], k))
    matmul(low_rank, inverse, users, users, users, shared, False)
    for stream in range(users if own_blocks else 0):
        removed = 1 - adc_load[stream] * ridge[stream]
        factor = removed / (adc_load[stream] + removed * inverse[stream][stream].real)
        received, through = old.streams[stream][stream], shared[stream][stream]
        real, imag = (
            received.real * own_load[stream] - through.real,
            received.imag * own_load[stream] - through.imag,
        )
        work.residual[stream] = complex(real, imag)
        for k in range(0, users, width(low_rank[0])):
            column = load(inverse[stream], k) * factor
            store(shared[stream], k, load(shared[stream], k) + real * column + imag * times_i(column))
    matmul(shared, work.whitened, users, users, antennas, new.v, True)


@compiled
def probe(link: Link, work: Scratch) -> None:
    """`work.leverage` and `work.overlap`, after `woodbury`. It uses up `work.whitened`."""
    users, reciprocals = link.users, work.loading
    matmul(work.inverse, link.conjugated, users, users, link.antennas, work.whitened, False)
    column_dots(work.whitened, link.conjugated, users, link.antennas, work.leverage)
    for n in range(0, link.antennas, width(work.leverage)):
        store(work.leverage, n, load(work.leverage, n) * load(work.weights, n))
    for k in range(users):
        reciprocals[k] = 1 / math.sqrt(work.inverse[k][k].real)
    scale_columns(work.inverse, reciprocals, users, users, work.low_rank)
    for k in range(0, users, width(reciprocals)):
        for j in range(users):
            low, high = (
                load(work.low_rank[j], k) * reciprocals[j],
                load(work.low_rank[j], k + width(work.low_rank[0])) * reciprocals[j],
            )
            store(work.overlap[j], k, add_pairs(low * low, high * high))
    for k in range(users):
        work.overlap[k][k] = 0
