"""Mirrors what follows the layers in `algorithms/unrolled/`, and `algorithms/steps/single_link.py`."""

from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.kernel import WHOLE_SOLVER, kernel
from torch_qmimo.accel.layers import new_carried, run_layers
from torch_qmimo.accel.link import (
    AIM,
    Inputs,
    Outputs,
    circuit_power,
    entry,
    floor_of,
    load_link,
    project_and_evaluate,
    transmit,
    unit_norm,
    user_rates,
)
from torch_qmimo.accel.maths import abs2, copy, fill, log1p, total
from torch_qmimo.accel.networks import new_controller
from torch_qmimo.accel.power import (
    FEASIBLE,
    UNSCORED,
    Score,
    beats,
    efficient_power_step,
    rate_slope,
    score_of,
    water_fill,
)
from torch_qmimo.accel.screening import screen_users
from torch_qmimo.accel.simd import (
    compiled,
    epsilon,
    lane_max,
    load,
    maximum,
    minimum,
    store,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import (
    AMPLIFIER,
    FIXED,
    Direction,
    Link,
    Scratch,
    new_direction,
    new_workspace,
)
from torch_qmimo.algorithms.steps.power import MIN_TAU, SETTLING_STEPS
from torch_qmimo.algorithms.unrolled.confidence import MAX_CIRCUITS_OVER_AMPLIFIERS, MIN_RATE_ELASTICITY
from torch_qmimo.algorithms.unrolled.networks import Weights
from torch_qmimo.algorithms.unrolled.run import TIE
from torch_qmimo.model.goal import FLOOR_MARGIN
from torch_qmimo.model.rates import LN2


class Finish(NamedTuple):
    tau: float
    score: Score


@compiled
def is_confident(link: Link, work: Scratch, direction: Direction, tau: float) -> bool:
    rate, slope = user_rates(link, direction, tau, work.per_user[0]), tau * rate_slope(link, direction, tau)
    circuit, amplifier = circuit_power(link, work.on), link.watts[AMPLIFIER] * tau
    circuits = (circuit - link.watts[FIXED]) * (1 - 1 / total(work.on, link.antennas))
    return circuits <= MAX_CIRCUITS_OVER_AMPLIFIERS * amplifier and slope >= MIN_RATE_ELASTICITY * rate


@compiled
def best_single_link(link: Link, work: Scratch, rival: float, out: Direction) -> float:
    """Writes the direction of the best pair, and returns its τ."""
    amplifier, scores, taus = link.watts[AMPLIFIER], work.per_antenna[0], work.per_antenna[1]
    best, user, antenna, best_tau = 0.0, 0, 0, MIN_TAU
    for k in range(link.users):
        for n in range(0, link.antennas, width(scores)):
            power = abs2(link.conjugated[k], n)
            signal = (1 - link.adc_distortion[k]) * power
            interference = link.adc_distortion[k] * power + load(link.distortion[k], n)
            tau = minimum(
                maximum(water_fill(signal, interference, zeros(scores) + LN2 * rival * amplifier), MIN_TAU), 1
            )
            watts = link.watts[FIXED] + load(link.antenna_power, n) + amplifier * tau
            score = log1p(signal * tau / (1 + interference * tau)) / watts
            if lane_max(score) > best:
                store(scores, 0, score)
                store(taus, 0, tau)
                for lane in range(width(scores)):
                    if scores[lane] > best:
                        best, user, antenna, best_tau = scores[lane], k, n + lane, taus[lane]
        fill(out.v[k], link.antennas, 0.0)
    out.v[user][antenna] = link.conjugated[user][antenna]
    unit_norm(link, out)
    transmit(link, work, out)
    return best_tau


@compiled
def keep_better(
    link: Link, work: Scratch, floor: float, direction: Direction, tau: float, best: Finish, kept: Direction
) -> Finish:
    """Gives `direction` its best power, and copies it to `kept` if it then beats `best`."""
    circuit = circuit_power(link, direction.rows)
    for _ in range(SETTLING_STEPS):
        tau = efficient_power_step(link, direction, tau, circuit, floor * (1 + FLOOR_MARGIN), 1.0)
    score = score_of(
        user_rates(link, direction, tau, work.per_user[0]), circuit + link.watts[AMPLIFIER] * tau, floor
    )
    if not beats(score, best.score):
        return best
    copy(direction.v, link.users, link.antennas, kept.v)
    return Finish(tau, score)


@kernel("the unrolled solver", WHOLE_SOLVER)
def unroll(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: Inputs,
    out: Outputs,
    weights: Weights,
    gate: int,
    safeguard: bool,
    screening: bool,
) -> None:
    """Mirrors `run_from`. With `screening`, its start is `first_start`."""
    h, real = inputs.h, out.power
    link, work = new_workspace(memory, h, real)
    one, other, kept = (
        new_direction(memory, h, real),
        new_direction(memory, h, real),
        new_direction(memory, h, real),
    )
    controller, carried = new_controller(memory, real, weights), new_carried(memory, real, link)
    for sample in range(first, stop):
        load_link(link, work, inputs, sample, True)
        if screening:
            screen_users(link, work)
        floor = floor_of(inputs, sample)
        aim = floor * entry(inputs.scalars, sample, AIM)
        direction, tau = run_layers(controller, gate, link, work, carried, aim, one, other)
        confident = is_confident(link, work, direction, tau)
        best = keep_better(link, work, floor, direction, tau, Finish(1.0, Score(UNSCORED, 0.0)), kept)
        if safeguard:
            status, objective = best.score
            best = Finish(best.tau, Score(status, objective * (1 - TIE * epsilon(zeros(work.on)))))
            tau = best_single_link(link, work, objective if status == FEASIBLE else 0.0, one)
            best = keep_better(link, work, floor, one, tau, best, kept)
        project_and_evaluate(link, work, kept, best.tau, floor, out, sample)
        out.iterations[sample] = controller.num_layers
        out.converged[sample] = confident
