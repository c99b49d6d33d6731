"""From the unrolled layers to a solution: the final power, the safeguard, and the gate's gradient."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.goal import ON_FLOOR, floor_score
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import Reception, rate_slope, true_reception, user_rates
from torch_qmimo.model.tensors import or_one, scale_power, unit_columns, unit_norm
from torch_qmimo.model.watts import bits_per_joule, power_curve
from torch_qmimo.solvers.batching import choose, redo_where, widened
from torch_qmimo.solvers.gpi.dinkelbach import maximise_sum_rate
from torch_qmimo.solvers.problem import Design, Problem, conclude
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.steps.direction import Direction, transmit
from torch_qmimo.solvers.steps.power import settle_power
from torch_qmimo.solvers.steps.single_link import best_single_link
from torch_qmimo.solvers.steps.uplink import dual_loads, rates_of_antennas
from torch_qmimo.solvers.unrolled.controller import Weights
from torch_qmimo.solvers.unrolled.steps import State, run_layers

# A sample that misses its floor runs again, aiming at these multiples of it.
RETRY_AIMS = (1.01, 1.025, 1.06)
# If it still misses, Q-GPI-SEM has the last word, with this tolerance and limit.
RESCUE_TOLERANCE = 0.01
RESCUE_STEPS = 30


class Finish(NamedTuple):
    u: Tensor
    score: Tensor  # from `floor_score`
    efficiency: Tensor
    flattery: Tensor  # the AQNM's sum rate over that of the real converters
    steps: Tensor


def unroll(
    problem: Problem, weights: Weights, safeguard: bool, gate_gradient: bool, recompute: bool
) -> Solution:
    link, floor = problem.link, problem.goal.sum_rate
    state = run_layers(weights, link, floor, recompute)
    result = finish(link, floor, state.direction, state.tau, len(weights.output_bias))
    if safeguard:
        # Misses come where the floor needs the whole budget, and one antenna too few cannot be made up for.
        for aim in RETRY_AIMS:
            result = redo_where(
                result.score < 0, partial(aim_higher, weights, aim, recompute), problem, result
            )
        result = redo_where(result.score < 0, rescue, problem, result)
        pair, tau = best_single_link(link, result.efficiency)
        direction = transmit(link, unit_norm(unit_columns(link.gain.mH * pair[:, None])))
        result = better_of(result, finish(link, floor, direction, tau, 0))
    solution = conclude(problem, Design(result.u, result.steps, torch.ones_like(floor, dtype=torch.bool)))
    return with_gate_gradient(problem, solution, state) if gate_gradient else solution


def finish(link: Link, floor: Tensor, direction: Direction, tau: Tensor, steps: Tensor | int) -> Finish:
    """Gives a direction its best power, under the real converters if the link has them."""
    power, reception = power_curve(link, direction.radiated > 0, direction.radiated), direction.reception
    tau = settle_power(reception, tau, power, floor)
    # The spectrum of an ADC's noise moves a little with the power, so it is taken twice.
    for _ in range(0 if link.converters is None else 2):
        real = true_reception(link, scale_power(direction.v, tau))
        reception = Reception(*(part.clamp_min(0) / tau[:, None, None] for part in real))
        tau = settle_power(reception, tau, power, floor)
    rate, watts = user_rates(reception, tau).sum(-1), power.watts(tau)
    promised = rate if link.converters is None else user_rates(direction.reception, tau).sum(-1)
    return Finish(
        scale_power(direction.v, tau),
        floor_score(rate, watts, rate, floor),
        rate / or_one(watts),
        or_one(promised) / or_one(rate),
        torch.zeros_like(tau, dtype=torch.long) + steps,
    )


def better_of(best: Finish, new: Finish) -> Finish:
    return choose(new.score > best.score, new, best)._replace(steps=best.steps + new.steps)


def aim_higher(weights: Weights, aim: float, recompute: bool, problem: Problem, best: Finish) -> Finish:
    link, floor = problem.link, problem.goal.sum_rate
    direction, tau, _, _ = run_layers(weights, link, aim * best.flattery * floor, recompute)
    return better_of(best, finish(link, floor, direction, tau, len(weights.output_bias)))


def rescue(problem: Problem, best: Finish) -> Finish:
    link, floor = problem.link, problem.goal.sum_rate
    v, steps, _ = maximise_sum_rate(link, RESCUE_TOLERANCE, RESCUE_STEPS)
    return better_of(best, finish(link, floor, transmit(link, v), torch.ones_like(floor), steps))


def with_gate_gradient(problem: Problem, solution: Solution, state: State) -> Solution:
    """The same values, with a straight-through gradient for the gate.

    Each antenna's soft state is weighed by what flipping it would really do to rates and power.
    Scaling its row of the precoder instead would show the watts but not the rate, since a converged
    precoder is stationary, and training would switch everything off.
    """
    link, floor = problem.link, problem.goal.sum_rate
    with torch.no_grad():
        loads = dual_loads(state.direction.reception, state.tau)
        worth = rates_of_antennas(widened(link), state.margin > 0, widened(loads)).to(loads.dtype)
        watts_per_rate = state.power.slope(state.tau) / or_one(
            rate_slope(state.direction.reception, state.tau)
        )
        on_floor = (state.tau < (1 if state.power.ceiling is None else state.power.ceiling)) & (
            solution.sum_rate < ON_FLOOR * floor
        )
    soft = state.margin.sigmoid()
    flips = soft - soft.detach()
    gained = (worth * flips[..., None]).sum(-2)
    # On a floor with power to spare, extra rate is traded back for watts.
    rates = solution.rates + torch.where(on_floor[:, None], 0, gained)
    saved = torch.where(on_floor, watts_per_rate * gained.sum(-1), 0)
    power = solution.power + (link.antenna_power.detach() * flips).sum(-1) - saved
    return solution._replace(rates=rates, power=power, energy_efficiency=bits_per_joule(rates, power))
