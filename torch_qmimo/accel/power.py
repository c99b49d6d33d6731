"""Mirrors `algorithms/steps/power.py` and `algorithms/score.py`."""

import math
from typing import NamedTuple

from torch_qmimo.accel.maths import log1p, or_one
from torch_qmimo.accel.simd import (
    Vector,
    compiled,
    inlined,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    maximum,
    minimum,
    power_of_two,
    select,
    sqrt,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import AMPLIFIER, Direction, Link
from torch_qmimo.algorithms.score import Status
from torch_qmimo.algorithms.steps.power import ARMIJO_SLOPE, HALVING_BITS, MAX_LOG_STEP, MIN_TAU
from torch_qmimo.model.rates import LN2

TINY = 1e-30
UNSCORED, USER_MISSED, MISSED, FEASIBLE = map(float, Status)


class Score(NamedTuple):
    status: float
    objective: float


@compiled
def rate_slope(link: Link, direction: Direction, tau: float) -> float:
    slope = zeros(direction.signal)
    for k in range(0, link.users, width(direction.signal)):
        signal, disturbance = load(direction.signal, k), 1 + tau * load(direction.interference, k)
        slope += signal / (disturbance + tau * signal) / disturbance
    return lane_sum(slope) / LN2


@compiled
def gradient_step(
    link: Link, direction: Direction, tau: float, price: float, step_size: float, min_tau: float
) -> float:
    """Each lane tries one more halving than the last, which here is quicker than bisection."""
    gradient = rate_slope(link, direction, tau) - price
    step, lanes = step_size * gradient, width(direction.signal)
    if min(max(tau + step, min_tau), 1.0) == tau:
        return tau
    halvings = power_of_two(0 - lane_numbers(direction.signal))
    for _ in range(0, 2**HALVING_BITS, lanes):
        move = minimum(maximum(step * halvings, min_tau - tau), 1 - tau)
        trial, change = maximum(tau + move, min_tau), zeros(direction.signal)
        for k in range(link.users):
            signal, interference = direction.signal[k], direction.interference[k]
            ratio = signal / (1 + tau * (signal + interference)) * move / (1 + trial * interference)
            change += log1p(maximum(ratio, -1))
        accepted = 1 - (LN2 * (price + ARMIJO_SLOPE * gradient) * move > change)
        longest = lane_max(accepted * halvings)
        if longest > 0:
            return min(max(tau + step * longest, min_tau), 1.0)
        step /= 1 << lanes
    return tau


@compiled
def efficient_power_step(
    link: Link,
    direction: Direction,
    tau: float,
    circuit: float,
    floor: float,
    step_size: float,
    base: float = 0.0,
    weight: float = 1.0,
) -> float:
    rates = slopes = bends = zeros(direction.signal)
    for k in range(0, link.users, width(direction.signal)):
        signal, interference = tau * load(direction.signal, k), tau * load(direction.interference, k)
        per_interference, per_total = 1 / (1 + interference), 1 / (1 + interference + signal)
        own_slopes = signal * per_total * per_interference
        rates += log1p(signal * per_interference)
        slopes += own_slopes
        bends += own_slopes * (interference * per_interference + (signal + interference) * per_total)
    rate, slope, bend = lane_sum(rates) / LN2, lane_sum(slopes) / LN2, lane_sum(bends) / LN2
    amplifier = link.watts[AMPLIFIER] * tau
    excess = weight * slope - amplifier / (circuit + amplifier) * (base + weight * rate)
    step = step_size * excess / or_one(max(weight * bend, abs(excess) / MAX_LOG_STEP))
    if floor > 0:
        shortfall = rate * math.log(floor / or_one(rate))
        step = max(step, shortfall / or_one(max(slope, abs(shortfall) / MAX_LOG_STEP)))
    return min(max(tau * math.exp(step), MIN_TAU), 1.0)


@inlined
def score_of(rate: float, watts: float, floor: float) -> Score:
    return Score(FEASIBLE, rate / or_one(watts)) if rate >= floor else Score(MISSED, rate / floor)


@inlined
def beats(new: Score, old: Score) -> bool:
    return new.objective > old.objective if new.status == old.status else new.status > old.status


@inlined
def water_fill(signal: Vector, interference: Vector, price: Vector) -> Vector:
    surplus = maximum(signal / select(price, price, 0 * price + 1) - 1, 0)
    inverse = 1 / maximum(signal + 2 * interference, TINY)
    return (
        2
        * surplus
        * inverse
        / (1 + sqrt(1 + 4 * surplus * ((signal + interference) * inverse) * (interference * inverse)))
    )
