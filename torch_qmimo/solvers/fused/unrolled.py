"""Mirrors `steps.py` and `finish.py` of `solvers/unrolled/`, and `solvers/steps/single_link.py`."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.model.goal import FLOOR_MARGIN
from torch_qmimo.model.rates import LN2
from torch_qmimo.solvers.fused.controller import Controller, choose_knobs, new_controller
from torch_qmimo.solvers.fused.dinkelbach import begin, optimise_direction
from torch_qmimo.solvers.fused.direction import antenna_penalty, direction_step, start_from_rzf
from torch_qmimo.solvers.fused.kernel import kernel
from torch_qmimo.solvers.fused.link import (
    Inputs,
    Outputs,
    circuit_power,
    conclude,
    floor_of,
    load_link,
    row_power,
    smooth_circuit_power,
    transmit,
    unit_norm,
    user_rates,
)
from torch_qmimo.solvers.fused.maths import abs2, dot, exp, fill, largest, log1p, or_one, scale, scale_columns
from torch_qmimo.solvers.fused.power import efficient_power_step, water_fill
from torch_qmimo.solvers.fused.simd import (
    Pointer,
    Vector,
    compiled,
    inlined,
    lane_max,
    load,
    load_twice,
    maximum,
    minimum,
    store,
    width,
)
from torch_qmimo.solvers.fused.workspace import (
    AMPLIFIER,
    FIXED,
    Direction,
    Link,
    Scratch,
    new_direction,
    new_link,
    new_scratch,
)
from torch_qmimo.solvers.steps.power import MIN_TAU, SETTLING_STEPS
from torch_qmimo.solvers.unrolled.controller import Knobs, Weights
from torch_qmimo.solvers.unrolled.finish import RESCUE_STEPS, RESCUE_TOLERANCE, RETRY_AIMS
from torch_qmimo.solvers.unrolled.steps import NEGLIGIBLE, START_SHARE

AIMS = (1.0, *RETRY_AIMS)


class Finish(NamedTuple):
    tau: float
    score: float
    efficiency: float


@inlined
def boost(strength: float, after: Vector, before: Vector) -> Vector:
    return exp(strength * (after - before) / (after + before + NEGLIGIBLE))


@compiled
def extrapolate(link: Link, work: Scratch, old: Direction, new: Direction, knobs: Knobs) -> None:
    antenna_scale, user_scale, before = work.per_antenna[0], work.per_user[0], work.per_user[1]
    for n in range(0, link.antennas, width(antenna_scale)):
        store(antenna_scale, n, boost(knobs.antenna_boost, load(new.rows, n), load(old.rows, n)))
    for k in range(link.users):
        user_scale[k], before[k] = (
            dot(new.v[k], new.v[k], link.antennas),
            dot(old.v[k], old.v[k], link.antennas),
        )
    for k in range(0, link.users, width(user_scale)):
        store(
            user_scale,
            k,
            boost(knobs.user_boost, load(user_scale, k), load(before, k)) * load(link.is_user, k),
        )
    for k in range(link.users):
        for n in range(0, link.antennas, width(new.v[0])):
            store(new.v[k], n, load(new.v[k], n) * (load_twice(antenna_scale, n) * user_scale[k]))


@compiled
def close_gate(link: Link, direction: Direction, threshold: float, on: Pointer) -> None:
    row_power(link, direction)
    strongest = or_one(largest(direction.rows, link.antennas))
    for n in range(0, link.antennas, width(on)):
        store(on, n, load(direction.rows, n) / strongest + NEGLIGIBLE > threshold)
    scale_columns(direction.v, on, link.users, link.antennas, direction.v)


@compiled
def finish(link: Link, work: Scratch, floor: float, direction: Direction, tau: float) -> Finish:
    circuit = circuit_power(link, direction.rows)
    for _ in range(SETTLING_STEPS):
        tau = efficient_power_step(link, direction, tau, circuit, floor * (1 + FLOOR_MARGIN), 1.0)
    rate = user_rates(link, direction, tau, work.per_user[0])
    efficiency = rate / or_one(circuit + link.watts[AMPLIFIER] * tau)
    return Finish(tau, efficiency if rate >= floor else rate / floor - 1, efficiency)


@compiled
def best_single_link(link: Link, work: Scratch, rival: float, out: Direction) -> float:
    """Writes the direction of the best pair, and returns its τ."""
    amplifier, scores, taus = link.watts[AMPLIFIER], work.per_antenna[0], work.per_antenna[1]
    best, user, antenna, best_tau = 0.0, 0, 0, MIN_TAU
    for k in range(link.users):
        for n in range(0, link.antennas, width(scores)):
            power = abs2(link.channel[k], n)
            signal = (1 - link.adc_distortion[k]) * power
            leakage = link.adc_distortion[k] * power + load(link.distortion[k], n)
            tau = minimum(maximum(water_fill(signal, leakage, LN2 * rival * amplifier), MIN_TAU), 1)
            watts = link.watts[FIXED] + load(link.antenna_power, n) + amplifier * tau
            score = log1p(signal * tau / (1 + leakage * tau)) / watts
            if lane_max(score) > best:
                store(scores, 0, score)
                store(taus, 0, tau)
                for lane in range(width(scores)):
                    if scores[lane] > best:
                        best, user, antenna, best_tau = scores[lane], k, n + lane, taus[lane]
        fill(out.v[k], link.antennas, 0.0)
    out.v[user][antenna] = link.channel[user][antenna]
    unit_norm(link, out)
    transmit(link, work, out)
    return best_tau


@compiled
def run_layers(
    controller: Controller, gate: int, link: Link, work: Scratch, floor: float, old: Direction, new: Direction
) -> tuple[Direction, float]:
    """The last direction, which is `old` or `new`, and its τ."""
    on, penalty = work.on, work.weights
    circuit = circuit_power(link, link.dac_gain)
    tau = min(max(START_SHARE * circuit / link.watts[AMPLIFIER], MIN_TAU), 1.0)
    start_from_rzf(link, work, tau, old)
    tau = efficient_power_step(link, old, tau, circuit, floor, 1.0)
    for layer in range(controller.num_layers):
        knobs = choose_knobs(controller, layer, link, work, old, tau, circuit, floor)
        if layer <= gate:
            antenna_penalty(link, old.rows, knobs.mu, knobs.rho, penalty)
        else:
            for n in range(0, link.antennas, width(on)):
                store(penalty, n, 1 / load(on, n) - 1)  # infinite where off
        direction_step(link, work, old, tau * knobs.tau_gain, penalty, knobs.damping, new)
        if layer < controller.num_layers - 1:
            extrapolate(link, work, old, new, knobs)
        if layer == gate:
            close_gate(link, new, knobs.threshold, on)
        unit_norm(link, new)
        transmit(link, work, new)
        circuit = smooth_circuit_power(link, new.rows, knobs.rho) if layer < gate else circuit_power(link, on)
        tau = efficient_power_step(link, new, tau, circuit, floor, knobs.tau_step)
        old, new = new, old
    return old, tau


@compiled
def keep_better(
    link: Link, work: Scratch, floor: float, direction: Direction, tau: float, best: Finish, kept: Direction
) -> Finish:
    """Finishes `direction`, and copies it to `kept` if it beats `best`."""
    new = finish(link, work, floor, direction, tau)
    if new.score <= best.score:
        return best
    for k in range(link.users):
        scale(direction.v[k], 1.0, link.antennas, kept.v[k])
    return new


@kernel("the unrolled solver")
def unroll(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: Inputs,
    out: Outputs,
    weights: Weights,
    gate: int,
    safeguard: bool,
) -> None:
    h, real = inputs.h, out.power
    link, work = new_link(memory, h, real), new_scratch(memory, h, real)
    one, other = new_direction(memory, h, real), new_direction(memory, h, real)
    kept, controller = new_direction(memory, h, real), new_controller(memory, real, weights)
    for sample in range(first, stop):
        load_link(link, work, inputs, sample, True)
        floor, steps = floor_of(inputs, sample), 0
        best = Finish(1.0, -math.inf, 0.0)
        for aim in AIMS:
            direction, tau = run_layers(controller, gate, link, work, aim * floor, one, other)
            best = keep_better(link, work, floor, direction, tau, best, kept)
            steps += controller.num_layers
            if not (safeguard and best.score < 0):
                break
        else:
            begin(link, work, False, one)
            direction, _, taken, _ = optimise_direction(
                link, work, one, other, 1.0, 0.0, 1.0, RESCUE_TOLERANCE, RESCUE_STEPS
            )
            best = keep_better(link, work, floor, direction, 1.0, best, kept)
            steps += taken
        if safeguard:
            best = keep_better(
                link, work, floor, one, best_single_link(link, work, best.efficiency, one), best, kept
            )
        conclude(link, work, kept, best.tau, floor, out, sample)
        out.iterations[sample], out.converged[sample] = steps, True
