"""Floors that hold on a given share of the true channels.

The search works on expected rates. Each floor is moved by the gap between its expected rate and the
quantile that simulation finds, and the search goes on from where it was, until the two agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate
from torch_qmimo.algorithms.fixed_set.candidate import Candidate
from torch_qmimo.algorithms.fixed_set.refine import precoder_of
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.score import graded, no_score
from torch_qmimo.model.goal import ON_FLOOR, Goal
from torch_qmimo.model.outage import delivered_rates
from torch_qmimo.model.rates import carried_rates, true_reception, user_rates
from torch_qmimo.model.tensors import band_mean, or_one, row_power
from torch_qmimo.model.watts import consumed_power

# The first rounds may change the antennas freely. The others only close in on the outage.
SEARCHING_ROUNDS = 3
ROUNDS = 14
# The aim and its tolerance, as shares of the allowed outage. The rest of it covers the draws' scatter.
AIM = 0.86
NEAR = 0.06
MIN_SLOPE = 0.3

# Solves a problem from a candidate, and is told whether to search the antennas again.
Resolve = Callable[[Problem, Candidate, bool], Candidate]


class _Round(NamedTuple):
    current: Candidate
    aims: Tensor  # [B, K + 1]: the floors on the expected rates, the sum's last
    kept: Candidate  # scored by what it delivers


def hold_floors(problem: Problem, start: Candidate, resolve: Resolve) -> Candidate:
    """`start` meets the floors in expectation."""
    rounds = 0

    def step(problem: Problem, state: _Round) -> tuple[_Round, Tensor]:
        nonlocal rounds
        link, goal = problem
        assert goal.outage is not None
        current, aims, kept = state
        if rounds:
            # Its score was earned under the last floors, and would beat any answer to higher ones.
            current = _without_score(current)
            current = resolve(Problem(link, _aimed(goal, aims)), current, rounds <= SEARCHING_ROUNDS)
        u = precoder_of(problem, current)
        rates, delivered = user_rates(true_reception(link, u)), delivered_rates(link, u, goal.outage)
        rates, delivered = (carried_rates(link.code, x) for x in (rates, delivered))
        missed = 1 - goal.met_by(delivered).to(rates.dtype).mean(0)
        share = missed / goal.outage
        watts = consumed_power(link, current.active, band_mean(row_power(u)))
        score = graded(share <= AIM + NEAR, goal.objective(rates, watts), 1 - missed)
        kept = choose(kept.score.beats(score), kept, current._replace(score=score))._replace(
            steps=current.steps
        )

        floors, rates, delivered = _floors(goal, rates), _with_sum(rates), _with_sum(delivered)
        binding = (floors > 0) & (rates < ON_FLOOR * aims)
        quantiles = _quantiles(delivered, binding | (delivered < floors), AIM * goal.outage)
        # A low quantile rises more slowly than the mean does.
        slope = (quantiles / or_one(rates)).sqrt().clamp(MIN_SLOPE, 1)
        new_aims = torch.maximum(rates + (floors - quantiles) / slope, floors / 2).where(floors > 0, 0)
        reached = (share - AIM).abs() <= NEAR
        slack = (share < AIM) & ~binding.any(-1)
        hopeless = ~current.score.feasible & ~score.feasible & ((new_aims >= aims) | ~binding).all(-1)
        rounds += 1
        return _Round(current, new_aims, kept), slack | ((reached | hopeless) & (rounds > SEARCHING_ROUNDS))

    first = _Round(start, _floors(problem.goal, start.dual_powers[:, 0]), _without_score(start))
    return iterate(step, problem, first, ROUNDS)[0].kept


def _without_score(candidate: Candidate) -> Candidate:
    return candidate._replace(score=no_score(candidate.score.objective))


def _quantiles(delivered: Tensor, can_miss: Tensor, outage: float) -> Tensor:
    """The rates' quantiles at one common level: as floors, a share `outage` of draws would miss any."""
    draws = len(delivered)
    ordered, order = delivered.sort(0)
    places = torch.arange(draws, device=order.device)[:, None, None].expand_as(order)
    ranks = torch.empty_like(order).scatter(0, order, places)
    allowed = int(outage * draws)
    level = ranks.masked_fill(~can_miss, draws).amin(-1).sort(0).values[allowed].clamp_max(allowed)
    return ordered.take_along_dim(level[None, :, None], 0)[0]


def _with_sum(rates: Tensor) -> Tensor:
    return torch.cat([rates, rates.sum(-1, keepdim=True)], -1)


def _floors(goal: Goal, like: Tensor) -> Tensor:
    return torch.cat(
        [
            torch.zeros_like(like) if goal.min_user_rate is None else goal.min_user_rate,
            goal.min_sum_rate[:, None],
        ],
        -1,
    )


def _aimed(goal: Goal, aims: Tensor) -> Goal:
    return goal._replace(
        min_sum_rate=aims[:, -1], min_user_rate=None if goal.min_user_rate is None else aims[:, :-1]
    )
