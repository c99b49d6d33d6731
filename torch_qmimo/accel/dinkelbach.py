"""Mirrors `algorithms/dinkelbach.py`, one sample at a time."""

import numpy as np

from torch_qmimo.accel.direction import (
    antenna_penalty,
    direction_step,
    equalise_users,
    regularised_beams,
)
from torch_qmimo.accel.kernel import WHOLE_SOLVER, kernel
from torch_qmimo.accel.link import (
    Inputs,
    Outputs,
    load_link,
    project_and_evaluate,
    receive,
    smooth_circuit_power,
    transmit,
    unit_norm,
    user_rates,
)
from torch_qmimo.accel.maths import copy, largest, or_one, scale_columns
from torch_qmimo.accel.power import gradient_step
from torch_qmimo.accel.simd import (
    Matrix,
    compiled,
    lane_sum,
    load,
    load_twice,
    sqrt,
    store,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import (
    AMPLIFIER,
    Direction,
    Link,
    Scratch,
    new_direction,
    new_workspace,
)
from torch_qmimo.algorithms.dinkelbach import Options


@compiled
def begin(link: Link, work: Scratch, from_rzf: bool, out: Direction) -> None:
    if from_rzf:
        regularised_beams(link, work, 1.0, out)
        equalise_users(link, work, out)
        return
    copy(link.conjugated, link.users, link.antennas, out.v)
    unit_norm(link, out)
    transmit(link, work, out)


@compiled
def squared_distance(link: Link, first: Matrix, second: Matrix) -> float:
    result = zeros(first[0])
    for n in range(0, link.antennas, width(first[0])):
        for k in range(link.users):
            difference = load(first[k], n) - load(second[k], n)
            result += difference * difference
    return lane_sum(result)


@compiled
def optimise_direction(
    link: Link,
    work: Scratch,
    old: Direction,
    spare: Direction,
    tau: float,
    mu: float,
    rho: float,
    tolerance: float,
    limit: int,
) -> tuple[Direction, Direction, int, bool]:
    """Returns the result, the direction that is now spare, the steps taken, and whether they settled."""
    for step in range(limit):
        antenna_penalty(link, old.rows, mu, rho, work.ones, work.weights)
        direction_step(link, work, old, tau, work.weights, 1.0, link.is_user, spare)
        receive(link, work, spare)
        old, spare = spare, old
        if squared_distance(link, old.v, spare.v) <= tolerance**2:
            return old, spare, step + 1, True
    return old, spare, limit, False


@compiled
def optimise_power(link: Link, direction: Direction, tau: float, price: float, options: Options) -> float:
    for _ in range(options.max_iterations):
        before, tau = tau, gradient_step(link, direction, tau, price, options.step_size, options.min_tau)
        if abs(tau - before) <= options.tau_tolerance * tau:
            break
    return tau


@compiled
def track_precoder(link: Link, work: Scratch, direction: Direction, tau: float, w: Matrix) -> float:
    """Replaces `w` with the present precoder, and returns the squared relative change."""
    factors = work.per_antenna[0]
    for n in range(0, link.antennas, width(factors)):
        store(factors, n, sqrt(tau / load(link.dac_gain, n)))
    change = size = zeros(factors)
    for n in range(0, link.antennas, width(w[0])):
        for k in range(link.users):
            new = load(direction.v[k], n) * load_twice(factors, n)
            difference = new - load(w[k], n)
            change, size = change + difference * difference, size + new * new
            store(w[k], n, new)
    return lane_sum(change) / or_one(lane_sum(size))


@compiled
def select_antennas(link: Link, work: Scratch, direction: Direction, threshold: float) -> None:
    rows = work.per_antenna[0]
    for n in range(0, link.antennas, width(rows)):
        store(rows, n, load(direction.rows, n) / load(link.dac_gain, n))
    cut = threshold * largest(rows, link.antennas)
    for n in range(0, link.antennas, width(rows)):
        store(rows, n, 1 - (cut > load(rows, n)))
    scale_columns(direction.v, rows, link.users, link.antennas, direction.v)


@kernel("Q-GPI-EEM", WHOLE_SOLVER)
def maximise_energy_efficiency(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: Inputs,
    out: Outputs,
    options: Options,
    from_rzf: bool,
) -> None:
    h, real, limit = inputs.h, out.power, options.max_iterations
    (link, work), w = new_workspace(memory, h, real), new_direction(memory, h, real).v
    direction, spare = new_direction(memory, h, real), new_direction(memory, h, real)
    for sample in range(first, stop):
        load_link(link, work, inputs, sample, True)
        begin(link, work, from_rzf, direction)
        tau, mu, steps, converged = options.initial_tau, options.initial_mu, 0, False
        track_precoder(link, work, direction, tau, w)
        out.history[sample, 0] = mu
        for outer in range(limit):
            if not converged:
                for _ in range(limit):
                    tau = optimise_power(link, direction, tau, mu * link.watts[AMPLIFIER], options)
                    direction, spare, taken, _ = optimise_direction(
                        link, work, direction, spare, tau, mu, options.rho, options.direction_tolerance, limit
                    )
                    steps += taken
                    if track_precoder(link, work, direction, tau, w) <= options.precoder_tolerance**2:
                        break
                power = smooth_circuit_power(link, direction.rows, options.rho) + link.watts[AMPLIFIER] * tau
                before, mu = mu, user_rates(link, direction, tau, work.per_user[0]) / or_one(power)
                converged = abs(mu - before) <= options.mu_tolerance * mu
            out.history[sample, outer + 1] = mu
        select_antennas(link, work, direction, options.selection_threshold)
        project_and_evaluate(link, work, direction, tau, 0.0, out, sample)
        out.iterations[sample], out.converged[sample] = steps, converged


@kernel("Q-GPI-SEM", WHOLE_SOLVER)
def maximise_sum_rate(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: Inputs,
    out: Outputs,
    tolerance: float,
    limit: int,
    from_rzf: bool,
    quantized: bool,
) -> None:
    h, real = inputs.h, out.power
    link, work = new_workspace(memory, h, real)
    direction, spare = new_direction(memory, h, real), new_direction(memory, h, real)
    for sample in range(first, stop):
        load_link(link, work, inputs, sample, quantized)
        begin(link, work, from_rzf, direction)
        direction, spare, out.iterations[sample], out.converged[sample] = optimise_direction(
            link, work, direction, spare, 1.0, 0.0, 1.0, tolerance, limit
        )
        if not quantized:
            load_link(link, work, inputs, sample, True)
            for n in range(0, link.antennas, width(work.weights)):
                store(work.weights, n, sqrt(load(link.dac_gain, n)))
            scale_columns(direction.v, work.weights, link.users, link.antennas, direction.v)
            unit_norm(link, direction)
        project_and_evaluate(link, work, direction, 1.0, 0.0, out, sample)
