"""From the unrolled layers to a solution: the final power, the safeguard, and the gate's gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link, bits_per_joule, circuit_power, user_rates
from torch_qmimo.model.settings import can_read
from torch_qmimo.model.tensors import or_one, unit_norm
from torch_qmimo.solvers.base import Design, Problem, Solution, conclude, floor_score
from torch_qmimo.solvers.batching import choose, put, take, widened
from torch_qmimo.solvers.controller import Weights
from torch_qmimo.solvers.dinkelbach import maximise_sum_rate
from torch_qmimo.solvers.direction import Direction, observe
from torch_qmimo.solvers.power_step import rate_slope, settle_power
from torch_qmimo.solvers.single_link import best_single_link
from torch_qmimo.solvers.unrolled_steps import State, run_layers
from torch_qmimo.solvers.uplink import dual_loads, rates_of_antennas

# A sample that misses its floor runs again, aiming at these multiples of it.
RETRY_AIMS = (1.01, 1.025, 1.06)
# If it still misses, Q-GPI-SEM has the last word, with this tolerance and limit.
RESCUE_TOLERANCE = 0.01
RESCUE_STEPS = 30


class Finish(NamedTuple):
    u: Tensor
    score: Tensor  # from `floor_score`
    efficiency: Tensor


def unroll(
    problem: Problem, weights: Weights, safeguard: bool, gate_gradient: bool, recompute: bool
) -> Solution:
    link, floor, num_layers = problem.link, problem.floors.sum_rate, len(weights.output_bias)
    state = run_layers(weights, link, floor, recompute)
    result = finish(link, floor, state.direction, state.tau)
    steps = torch.full_like(floor, num_layers, dtype=torch.long)
    if safeguard:
        result, steps = retry_missed_floors(weights, link, floor, result, steps, recompute)
        pair, tau = best_single_link(link, result.efficiency)
        result = better_of(result, finish(link, floor, observe(link, unit_norm(link.gain.mH * pair)), tau))
    solution = conclude(problem, Design(result.u, steps, torch.ones_like(steps, dtype=torch.bool)))
    return with_gate_gradient(problem, solution, state) if gate_gradient else solution


def finish(link: Link, floor: Tensor, direction: Direction, tau: Tensor) -> Finish:
    """Gives a direction its best power."""
    circuit = circuit_power(link, direction.rows > 0)
    tau = settle_power(direction.reception, tau, circuit, link.amplifier_power, floor)
    rates = user_rates(direction.reception, tau)
    power = circuit + link.amplifier_power * tau
    score = floor_score(rates.sum(-1), power, floor)
    return Finish(direction.v * tau.sqrt()[:, None, None], score, bits_per_joule(rates, power))


def better_of(best: Finish, new: Finish) -> Finish:
    return choose(new.score > best.score, new, best)


def retry_missed_floors(
    weights: Weights, link: Link, floor: Tensor, result: Finish, steps: Tensor, recompute: bool
) -> tuple[Finish, Tensor]:
    """Misses come where the floor needs the whole budget, and one antenna too few cannot be made up for."""
    for aim in (*RETRY_AIMS, None):
        if not can_read(floor) or not len(missed := (result.score < 0).nonzero()[:, 0]):
            break
        part, part_floor = take((link, floor), missed)
        if aim is None:
            v, taken, _ = maximise_sum_rate(part, RESCUE_TOLERANCE, RESCUE_STEPS)
            direction, tau = observe(part, v), torch.ones_like(part_floor)
        else:
            direction, tau, _, _ = run_layers(weights, part, aim * part_floor, recompute)
            taken = torch.full_like(missed, len(weights.output_bias))
        result = put(
            result, missed, better_of(take(result, missed), finish(part, part_floor, direction, tau))
        )
        steps = steps.index_add(0, missed, taken)
    return result, steps


def with_gate_gradient(problem: Problem, solution: Solution, state: State) -> Solution:
    """The same values, with a straight-through gradient for the gate.

    Each antenna's soft state is weighed by what flipping it would really do to rates and power.
    Scaling its row of the precoder instead would show the watts but not the rate, since a converged
    precoder is stationary, and training would switch everything off.
    """
    link, floor = problem.link, problem.floors.sum_rate
    with torch.no_grad():
        loads = dual_loads(state.direction.reception, state.tau)
        worth = rates_of_antennas(widened(link), state.margin > 0, widened(loads)).to(loads.dtype)
        watts_per_rate = link.amplifier_power / or_one(rate_slope(state.direction.reception, state.tau))
        on_floor = (state.tau < 1) & (solution.sum_rate < 1.01 * floor)
    soft = state.margin.sigmoid()
    flips = soft - soft.detach()
    gained = (worth * flips[..., None]).sum(-2)
    # On a floor with power to spare, extra rate is traded back for watts.
    rates = solution.rates + torch.where(on_floor[:, None], 0, gained)
    saved = torch.where(on_floor, watts_per_rate * gained.sum(-1), 0)
    power = solution.power + (link.antenna_power.detach() * flips).sum(-1) - saved
    return solution._replace(rates=rates, power=power, energy_efficiency=bits_per_joule(rates, power))
