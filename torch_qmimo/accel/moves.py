"""Mirrors `steps/flips.py` and `search/moves.py`, for single antennas, without weights or a code."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.allocation import Task, invert_m_matrix, keep_alive
from torch_qmimo.accel.direction import noise_weights
from torch_qmimo.accel.maths import abs2, column_dots, dot, largest, log1p, matmul, total
from torch_qmimo.accel.refine import FixedSet
from torch_qmimo.accel.simd import (
    Matrix,
    Pointer,
    compiled,
    epsilon,
    inlined,
    load,
    maximum,
    minimum,
    store,
    times_i,
    width,
    zeros,
)
from torch_qmimo.accel.uplink import compacted, couple, factorise
from torch_qmimo.accel.workspace import Link, Scratch, new_matrix
from torch_qmimo.algorithms.fixed_set.candidate import SERVED_SHARE
from torch_qmimo.algorithms.search.moves import LEAST_SINR_SHARE, TINY
from torch_qmimo.model.goal import ON_FLOOR
from torch_qmimo.model.rates import LN2


class Uplink(NamedTuple):
    on: Pointer
    dual_powers: Pointer
    weights: Pointer
    leverage: Pointer
    cost: Pointer
    error: Pointer
    error_slope: Pointer
    response: Matrix  # [K, N], conjugated like the link's channel
    row: Pointer
    task: Task
    marginal_power: Pointer  # these two only where users have floors
    pinned_sinr: Pointer  # 0 for a user who is not pinned


@compiled
def new_uplink(memory: np.ndarray, h: np.ndarray, real: np.ndarray, task: Task) -> Uplink:
    users, antennas = h.shape[-2:]
    wide, narrow = new_matrix(memory, real, 4, antennas), new_matrix(memory, real, 5, users)
    response = new_matrix(memory, h, users + 4, antennas)
    return Uplink(
        wide[0],
        narrow[0],
        wide[1],
        wide[2],
        wide[3],
        narrow[1],
        narrow[2],
        response,
        response[users + 3],
        task,
        narrow[3],
        narrow[4],
    )


@compiled
def solve_uplink(link: Link, work: Scratch, up: Uplink) -> None:
    """From `up.on` and `up.loads`."""
    noise_weights(link, up.dual_powers, up.weights)
    for n in range(0, link.antennas, width(up.on)):
        store(work.weights, n, load(up.weights, n) * load(up.on, n))
    factorise(link, work, up.dual_powers)
    matmul(work.inverse, link.conjugated, link.users, link.users, link.antennas, up.response, False)
    column_dots(up.response, link.conjugated, link.users, link.antennas, up.leverage)
    for k in range(link.users):
        up.error_slope[k] = (1 - link.adc_distortion[k]) * work.ridge[k]
        up.error[k] = link.adc_distortion[k] + up.error_slope[k] * work.inverse[k][k].real


@inlined
def _is_served(up: Uplink, user: int, least: float) -> bool:
    return up.dual_powers[user] > least or up.task.floors[user] > 0


@inlined
def count_served(link: Link, up: Uplink) -> int:
    least, count = SERVED_SHARE * largest(up.dual_powers, link.users), 0
    for k in range(link.users):
        count += _is_served(up, k, least)
    return count


@compiled
def value_users(whole: Link, fixed: FixedSet, up: Uplink) -> None:
    """Mirrors `_marginal_powers`, and finds who is pinned."""
    users, coupling, system, powers = whole.users, fixed.coupling, up.task.inverse, up.dual_powers
    couple(compacted(whole, up.on, coupling, fixed.part), fixed.work, powers, fixed.beams, coupling)
    for k in range(users):
        for j in range(users):
            system[k][j] = -coupling.interference[j][k] * powers[j]
        system[k][k] += 1 + dot(coupling.interference[k], powers, users)
    invert_m_matrix(system, users)
    least, highest = SERVED_SHARE * largest(powers, users), 0.0
    for k in range(users):
        signal, disturbance = coupling.signal[k] * powers[k], 1 + dot(coupling.interference[k], powers, users)
        downlink = powers[k] * max(total(system[k], users), 0.0)
        up.marginal_power[k] = downlink * disturbance * (disturbance + signal) / signal if signal > 0 else 0.0
        highest = max(highest, up.marginal_power[k] * _is_served(up, k, least))
        up.pinned_sinr[k] = (
            signal / disturbance * (math.log1p(signal / disturbance) < LN2 * ON_FLOOR * up.task.floors[k])
        )
    for k in range(users):
        up.marginal_power[k] = min(up.marginal_power[k], highest)


@compiled
def flip(link: Link, up: Uplink, counts_watts: bool, adding: bool, barred: Pointer, rank: int) -> int:
    """Returns the antenna, or −1."""
    eps = epsilon(zeros(up.on))
    for n in range(0, link.antennas, width(up.on)):
        step = (1 - 2 * load(up.on, n)) * load(up.weights, n)
        step = (0 - step) / maximum(1 + step * load(up.leverage, n), eps)
        # The product of the errors' factors, less 1, needs only one logarithm.
        product = value = zeros(up.on)
        for k in range(link.users):
            change = maximum(step * abs2(up.response[k], n) * (up.error_slope[k] / up.error[k]), eps - 1)
            wanted = up.pinned_sinr[k]
            if not up.task.floored:
                product = minimum(product + change + product * change, 1e250)
            elif wanted > 0:
                least = LEAST_SINR_SHARE * wanted + TINY
                before, after = (
                    max(1 / up.error[k] - 1, least),
                    maximum(1 / (up.error[k] * (1 + change)) - 1, least),
                )
                value += (wanted / after - wanted / before) * (up.marginal_power[k] * wanted / (1 + wanted))
            else:
                value += up.marginal_power[k] * log1p(change)
        value = (value if up.task.floored else log1p(maximum(product, eps - 1))) * (2 * load(up.on, n) - 1)
        watts = load(link.antenna_power, n) if counts_watts else zeros(up.on) + 1
        store(up.cost, n, (watts + TINY) / (maximum(value, 0) + TINY) * (2 * load(up.on, n) - 1))
    several = adding or total(up.on, link.antennas) > 1
    for n in range(link.antennas):
        up.cost[n] = up.cost[n] if several and (up.on[n] == 0) == adding and barred[n] == 0 else -math.inf
    chosen = _highest(up.cost, link.antennas, rank)
    if chosen >= 0:
        _update(link, up, chosen)
    return chosen


@inlined
def _highest(values: Pointer, length: int, rank: int) -> int:
    """The place of this rank among those above −∞, or −1. It uses up `values`."""
    count, chosen = 0, -1
    for i in range(length if rank else 0):
        count += values[i] > -math.inf
    for _ in range(1 + rank % max(count, 1)):
        chosen, highest = -1, -math.inf
        for i in range(length):
            if values[i] > highest:
                chosen, highest = i, values[i]
        if chosen >= 0:
            values[chosen] = -math.inf
    return chosen


@compiled
def _update(link: Link, up: Uplink, antenna: int) -> None:
    step = (1 - 2 * up.on[antenna]) * up.weights[antenna]
    scale = step / max(1 + step * up.leverage[antenna], epsilon(zeros(up.on)))
    up.on[antenna] = 1 - up.on[antenna]
    for n in range(0, link.antennas, width(up.row)):
        real = imag = zeros(up.on)
        for k in range(link.users):
            entry, channel = up.response[k][antenna], load(link.conjugated[k], n)
            real, imag = real + entry.real * channel, imag + entry.imag * channel
        store(up.row, n, real - times_i(imag))
    for k in range(link.users):
        entry = up.response[k][antenna]
        up.error[k] = min(
            max(up.error[k] - up.error_slope[k] * scale * (entry.real**2 + entry.imag**2), 1e-300), 1
        )
        for n in range(0, link.antennas, width(up.row)):
            row = load(up.row, n) * scale
            store(up.response[k], n, load(up.response[k], n) - entry.real * row - entry.imag * times_i(row))
    for n in range(0, link.antennas, width(up.on)):
        store(up.leverage, n, load(up.leverage, n) - scale * abs2(up.row, n))


@compiled
def with_other_user(link: Link, work: Scratch, up: Uplink, adding: bool, rank: int, spared: int) -> int:
    """Returns the user, or −1. `work` must be that of the last `solve_uplink`."""
    users, least, count = (
        link.users,
        SERVED_SHARE * largest(up.dual_powers, link.users),
        count_served(link, up),
    )
    values, typical = work.per_user[0], total(up.dual_powers, users) / count
    for k in range(users):
        gain = (
            max(dot(up.response[k], work.whitened[k], link.antennas), 0.0) * up.error_slope[k] / up.error[k]
        )
        optional = up.task.floors[k] == 0 and (up.dual_powers[k] > least) != adding
        able = optional and k != spared and (gain > 0 if adding else count > 1)
        values[k] = (gain if adding else -gain * up.dual_powers[k]) if able else -math.inf
    chosen = _highest(values, users, rank)
    if chosen >= 0:
        up.dual_powers[chosen] = typical if adding else 0.0
        keep_alive(link, up.dual_powers)
        solve_uplink(link, work, up)
    return chosen
