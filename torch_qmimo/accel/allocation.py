"""Mirrors `algorithms/fixed_set/allocation.py`, for the EE or the least watts, without weights or a code."""

import math
from typing import NamedTuple

from torch_qmimo.accel.link import user_rates
from torch_qmimo.accel.maths import dot, or_one, scale, total
from torch_qmimo.accel.power import (
    FEASIBLE,
    USER_MISSED,
    Score,
    efficient_power_step,
    rate_slope,
    score_of,
    water_fill,
)
from torch_qmimo.accel.simd import Matrix, Pointer, compiled, inlined, load, maximum, store, width, zeros
from torch_qmimo.accel.uplink import Coupling
from torch_qmimo.accel.workspace import (
    AMPLIFIER,
    Direction,
    Link,
    Scratch,
)
from torch_qmimo.algorithms.fixed_set.allocation import BALANCING_STEPS, MAX_RATE, POWER_STEPS, RESPONSES
from torch_qmimo.algorithms.steps.power import MIN_TAU
from torch_qmimo.algorithms.steps.uplink import MIN_DUAL_POWER
from torch_qmimo.model.goal import FLOOR_MARGIN, ON_FLOOR
from torch_qmimo.model.rates import LN2


class Task(NamedTuple):
    floors: Pointer  # for each user
    floored: bool  # whether the goal has those
    least_power: bool
    inverse: Matrix  # real, [K, K]
    rows: Matrix  # at LEAST and NEED


LEAST, NEED = range(2)


@compiled
def keep_alive(link: Link, dual_powers: Pointer) -> float:
    """Returns their new sum."""
    least = MIN_DUAL_POWER * max(total(dual_powers, link.users), MIN_TAU)
    for k in range(0, link.users, width(dual_powers)):
        store(dual_powers, k, maximum(least, load(dual_powers, k)) * load(link.is_user, k))
    return total(dual_powers, link.users)


@compiled
def _receive(link: Link, coupling: Coupling, split: Pointer, out: Direction) -> None:
    for k in range(link.users):
        out.signal[k], out.interference[k] = (
            coupling.signal[k] * split[k],
            dot(coupling.interference[k], split, link.users),
        )


@compiled
def _respond(
    link: Link,
    work: Scratch,
    coupling: Coupling,
    uplink: Direction,
    tau: float,
    circuit: float,
    floor: float,
    base: float,
    weight: float,
    split: Pointer,
) -> None:
    """Replaces `split`, whose reception is in `uplink`, by the new shares."""
    users, amplifier = link.users, link.watts[AMPLIFIER]
    prices, foreign, own = work.per_user[1], work.per_user[2], work.per_user[3]
    rate, slope = user_rates(link, uplink, tau, prices), rate_slope(link, uplink, tau)
    level = LN2 * (
        max(slope, amplifier * (base + rate) / (circuit + amplifier * tau))
        if weight and rate > ON_FLOOR * floor
        else slope
    )
    for k in range(users):
        own[k], coupling.interference[k][k] = coupling.interference[k][k], 0.0
        foreign[k] = tau * dot(coupling.interference[k], split, users)
    for k in range(0, users, width(split)):
        signal, disturbance = tau * load(uplink.signal, k), 1 + tau * load(uplink.interference, k)
        store(prices, k, signal / disturbance / (disturbance + signal))
    for k in range(0, users, width(split)):
        price, inverse = zeros(split) + level, 1 / (1 + load(foreign, k))
        for other in range(users):
            price += prices[other] * load(coupling.interference[other], k)
        store(
            split,
            k,
            water_fill(load(coupling.signal, k) * inverse, load(own, k) * inverse, price)
            * (1.0 if weight or floor > 0 else 0.0),
        )
    for k in range(users):
        coupling.interference[k][k] = own[k]


@compiled
def _spend(
    link: Link,
    work: Scratch,
    coupling: Coupling,
    uplink: Direction,
    task: Task,
    circuit: float,
    floor: float,
    base_rate: float,
    shares: Pointer,
) -> Score:
    """Improves `shares`, which add to the rate `base_rate`, and returns their score."""
    base, weight = (1.0, 0.0) if task.least_power else (base_rate, 1.0)
    aim, tau = floor * (1 + FLOOR_MARGIN) - base_rate, min(max(total(shares, link.users), MIN_TAU), 1.0)
    scale(shares, 1 / keep_alive(link, shares), link.users, shares)
    _receive(link, coupling, shares, uplink)
    for _ in range(RESPONSES):
        _respond(link, work, coupling, uplink, tau, circuit, aim, base, weight, shares)
        tau = keep_alive(link, shares)
        scale(shares, 1 / tau, link.users, shares)
        tau = min(max(tau, MIN_TAU), 1.0)
        _receive(link, coupling, shares, uplink)
        for _ in range(POWER_STEPS):
            tau = efficient_power_step(link, uplink, tau, circuit, aim, 1.0, base, weight)
    scale(shares, tau, link.users, shares)
    rate = base_rate + user_rates(link, uplink, tau, work.per_user[1])
    return _score(task, rate, circuit + link.watts[AMPLIFIER] * tau, floor)


@inlined
def _score(task: Task, rate: float, watts: float, floor: float) -> Score:
    return (
        Score(FEASIBLE, 1 / or_one(watts))
        if task.least_power and rate >= floor
        else score_of(rate, watts, floor)
    )


@compiled
def invert_m_matrix(matrix: Matrix, size: int) -> bool:
    """Gauss–Jordan in place. False at a pivot that is not positive: the inverse has negative entries."""
    for pivot in range(size):
        if not matrix[pivot][pivot] > 0:
            return False
        reciprocal, matrix[pivot][pivot] = 1 / matrix[pivot][pivot], 1.0
        scale(matrix[pivot], reciprocal, size, matrix[pivot])
        for row in range(size):
            if row != pivot:
                factor, matrix[row][pivot] = matrix[row][pivot], 0.0
                for i in range(0, size, width(matrix[0])):
                    store(matrix[row], i, load(matrix[row], i) - factor * load(matrix[pivot], i))
    return True


@compiled
def allocate(
    link: Link,
    work: Scratch,
    coupling: Coupling,
    uplink: Direction,
    task: Task,
    circuit: float,
    floor: float,
    powers: Pointer,
) -> Score:
    """Improves `powers`, and returns their score. It uses up `coupling`."""
    users, spread, least, need = link.users, task.inverse, task.rows[LEAST], task.rows[NEED]
    if not task.floored:
        score = _spend(link, work, coupling, uplink, task, circuit, floor, 0.0, powers)
        keep_alive(link, powers)
        return score
    reachable = True
    for k in range(users):
        need[k] = math.expm1(LN2 * task.floors[k] * (1 + FLOOR_MARGIN)) / or_one(coupling.signal[k])
        reachable &= need[k] == 0 or coupling.signal[k] > 0
        scale(coupling.interference[k], -need[k], users, spread[k])
        spread[k][k] += 1
    reachable = reachable and invert_m_matrix(spread, users)
    for k in range(users):
        least[k] = dot(spread[k], need, users)
    room, amplifier = 1 - total(least, users), link.watts[AMPLIFIER]
    if not (reachable and room > 0):
        return _balance(link, coupling, task, circuit + amplifier, floor, powers)

    unit, shares, row = work.per_user[1], work.per_user[2], work.per_user[3]
    for k in range(users):
        unit[k] = 0.0
        for j in range(users):
            unit[k] += spread[j][k]
        unit[k] = room / unit[k]
        shares[k] = (
            max(powers[k] - need[k] * (1 + dot(coupling.interference[k], powers, users)), 0.0) / unit[k]
        )
    scale(shares, 1.0, users, powers)
    for k in range(users):
        for j in range(users):
            spread[k][j] *= unit[j]
    for k in range(users):
        disturbance = 1 + dot(coupling.interference[k], least, users)
        coupling.signal[k] *= unit[k] / ((1 + need[k] * coupling.signal[k]) * disturbance)
        for i in range(0, users, width(row)):
            mixed = zeros(row)
            for j in range(users):
                mixed += coupling.interference[k][j] * load(spread[j], i)
            store(row, i, mixed)
        scale(row, 1 / disturbance, users, coupling.interference[k])
    link.watts[AMPLIFIER], base_rate = amplifier * room, total(task.floors, users) * (1 + FLOOR_MARGIN)
    score = _spend(
        link, work, coupling, uplink, task, circuit + amplifier * (1 - room), floor, base_rate, powers
    )
    link.watts[AMPLIFIER] = amplifier
    for k in range(users):
        least[k] += dot(spread[k], powers, users)
    scale(least, 1.0, users, powers)
    keep_alive(link, powers)
    return score


@compiled
def _balance(
    link: Link, coupling: Coupling, task: Task, watts: float, floor: float, powers: Pointer
) -> Score:
    users, rates, needed = link.users, task.rows[LEAST], task.rows[NEED]
    for step in range(BALANCING_STEPS + 1):
        wanted = 0.0
        for k in range(users):
            needed[k] = (1 + dot(coupling.interference[k], powers, users)) / or_one(coupling.signal[k])
            rates[k] = math.log1p(powers[k] / needed[k]) / LN2 if coupling.signal[k] > 0 else 0.0
            wanted += task.floors[k] * (coupling.signal[k] > 0)
        if step < BALANCING_STEPS:
            reached, before = min(total(rates, users) / or_one(wanted), 1.0), total(powers, users)
            for k in range(users):
                needed[k] *= math.expm1(LN2 * min(task.floors[k] * reached, MAX_RATE)) * (
                    coupling.signal[k] > 0
                )
            for k in range(users):
                powers[k] = powers[k] / before + needed[k] / or_one(total(needed, users))
            scale(powers, 1 / keep_alive(link, powers), users, powers)
    share, unheard = 1.0, False
    for k in range(users):
        unheard |= task.floors[k] > 0 and rates[k] == 0
        share = min(share, rates[k] / task.floors[k]) if task.floors[k] > 0 and rates[k] > 0 else share
    if unheard or share < 1:
        return Score(USER_MISSED, share / 2 * (total(rates, users) > 0) if unheard else share)
    return _score(task, total(rates, users), watts, floor)
