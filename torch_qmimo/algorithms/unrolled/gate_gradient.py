"""A straight-through gradient for the choice of antennas, for training."""

import torch

from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.steps.power import MAX_LOG_STEP
from torch_qmimo.algorithms.steps.uplink import dual_powers_of
from torch_qmimo.algorithms.unrolled.groups import group_watts, rates_of_groups
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.goal import ON_FLOOR
from torch_qmimo.model.rates import rate_curve
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.tensors import matvec, or_one, vecmat
from torch_qmimo.model.watts import bits_per_joule


def with_gate_gradient(problem: Problem, solution: Solution, state: State) -> Solution:
    """The same values, with a gradient for the gate.

    Each antenna's soft state is weighed by what flipping it would really do to rates and power.
    Scaling its row of the precoder instead would show the watts but not the rate, since a converged
    precoder is stationary, and training would switch everything off.
    """
    link, goal = problem
    with torch.no_grad():
        on, tau, reception = state.margin > 0, state.tau, state.direction.reception
        dual_powers = dual_powers_of(reception, tau, state.user_weights(goal))
        sign = torch.where(on, -1, 1)
        worth = rates_of_groups(link, on, dual_powers).to(tau.dtype)
        slopes = rate_curve(reception, tau).slope
        # What a user on its floor gains is given back as watts.
        given_back = None if state.multipliers is None else matvec(worth, torch.expm1(state.multipliers))
        if state.capping is not None:
            worth, slopes = worth * state.capping.weights[:, None], slopes * state.capping.weights

        # The power then moves to keep the sum floor: down as well as up if the floor is what holds it.
        spare = (solution.sum_rate - goal.min_sum_rate)[:, None] + sign * worth.sum(-1)
        held = (solution.sum_rate < ON_FLOOR * goal.min_sum_rate)[:, None]
        headroom = ((1 if state.power.ceiling is None else state.power.ceiling) / tau).log()[:, None]
        rise = torch.minimum(-spare / or_one(slopes.sum(-1, keepdim=True)), headroom)
        rise = (
            rise.clamp(-MAX_LOG_STEP, MAX_LOG_STEP)
            .where(held | (spare < 0), 0)
            .where(goal.min_sum_rate[:, None] > 0, 0)
        )
        watts = sign * group_watts(link) + state.power.amplifier_watts(tau)[:, None] * torch.expm1(rise)
        if given_back is not None:
            price = goal.mu(goal.value(solution.rates) / or_one(solution.power))
            watts = watts - sign * given_back / or_one(price)[:, None]
    # Unlike a sigmoid, this still has a slope for an antenna far from the threshold.
    soft = torch.nn.functional.softsign(state.margin / 2) / 2
    opening = soft - soft.detach()
    flips = sign * opening
    rates = solution.rates + vecmat(opening, worth) + slopes * (rise * flips).sum(-1, keepdim=True)
    power = solution.power + (watts * flips).sum(-1)
    return solution._replace(rates=rates, power=power, energy_efficiency=bits_per_joule(rates, power))
