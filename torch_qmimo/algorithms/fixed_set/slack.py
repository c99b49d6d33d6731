"""Trades what a sum floor has to spare for weighted rate, where no multiplier of the floor can.

Where users block each other, the rates that the budget allows are not a convex set. Weighted water-filling
then jumps from one side of the floor to the other, so the point on the floor is found by bisection.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_qmimo.algorithms.batching import iterate, redo_where, repeated, side_by_side
from torch_qmimo.algorithms.fixed_set.candidate import Candidate, unscored
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.score import best_of, better_of, score_of
from torch_qmimo.algorithms.steps.uplink import mmse_coupling, uplink_rates
from torch_qmimo.algorithms.steps.user_order import rates_alone
from torch_qmimo.model.goal import FLOOR_MARGIN, FLOOR_TOLERANCE
from torch_qmimo.model.rates import carried_rates
from torch_qmimo.model.watts import PowerCurve, circuit_power

# So many of the users with the most to gain are tried.
FAVOURED_USERS = 4
# The share of the power that moves is found on a logarithmic scale, from this up to 1.
LEAST_SHARE = 1e-7
BISECTIONS = 14
ROUNDS = 3
PROGRESS = 1.001


def spend_slack(problem: Problem, found: Candidate) -> Candidate:
    """For weighted users, where the uplink decides. Any other candidate is returned as it is."""
    if problem.goal.user_weights is None or found.downlink is not None:
        return found

    def step(problem: Problem, best: Candidate) -> tuple[Candidate, Tensor]:
        link, goal = problem
        assert goal.user_weights is not None
        order = (goal.user_weights * rates_alone(link)).argsort(descending=True, stable=True)
        favoured = one_hot(order[:, :FAVOURED_USERS].T, order.shape[-1]).to(best.dual_powers.dtype)
        tried = side_by_side(partial(_shift, problem, best), favoured, link.channel.numel())
        new = better_of(best, best_of(tried, len(favoured)))
        return new, ~new.score.beats(best.score.scaled(PROGRESS))

    spare = found.score.feasible & (problem.goal.min_sum_rate > 0)
    return redo_where(spare, lambda problem, start: iterate(step, problem, start, ROUNDS)[0], problem, found)


def _shift(problem: Problem, start: Candidate, favoured: Tensor) -> Candidate:
    """Spends the whole budget, and gives each `favoured [M, B, K]` user as much as the floors allow."""
    problems, origin = repeated((problem, unscored(start)), len(favoured))
    best, target = origin, favoured.flatten(0, 1)[:, None]
    dual_powers = origin.dual_powers / origin.dual_powers.sum(-1, keepdim=True)
    low, high = torch.full_like(best.score.objective, LEAST_SHARE), torch.ones_like(best.score.objective)
    for _ in range(BISECTIONS):
        share = (low * high).sqrt()
        new = _scored(problems, origin._replace(dual_powers=dual_powers.lerp(target, share[:, None, None])))
        low, high = share.where(new.score.feasible, low), high.where(new.score.feasible, share)
        best = better_of(best, new)
    return best


def _scored(problem: Problem, candidate: Candidate) -> Candidate:
    (link, goal), dual_powers = problem, candidate.dual_powers[:, 0]
    rates = carried_rates(
        link.code, uplink_rates(mmse_coupling(link, candidate.active, dual_powers), dual_powers)
    )
    watts = PowerCurve(circuit_power(link, candidate.active), link.amplifier_power).watts(dual_powers.sum(-1))
    score = score_of(goal, rates, watts, FLOOR_TOLERANCE - FLOOR_MARGIN)
    return candidate._replace(score=score, steps=candidate.steps + 1)
