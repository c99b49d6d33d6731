"""From the unrolled layers to a precoder: the final powers, under the true model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.goal import Goal, floor_score
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import Reception, true_reception, user_rates
from torch_qmimo.model.tensors import or_one, scale_power
from torch_qmimo.model.watts import power_curve
from torch_qmimo.solvers.backend import fused_where_possible
from torch_qmimo.solvers.batching import widened
from torch_qmimo.solvers.fixed_set.candidate import from_precoder, uplink_decides
from torch_qmimo.solvers.fixed_set.downlink import fit_exactly
from torch_qmimo.solvers.problem import Problem, scale_rows
from torch_qmimo.solvers.steps.direction import Direction
from torch_qmimo.solvers.steps.power import settle_power
from torch_qmimo.solvers.steps.uplink import dual_loads

# Users' floors are met by one fit of their powers on a narrow band, and by a few elsewhere.
NARROW_FITS, FITS = 2, 4


class Finish(NamedTuple):
    u: Tensor
    score: Tensor  # from `floor_score` or `user_floor_score`
    flattery: Tensor  # the AQNM's sum rate over that of the real converters
    steps: Tensor


def finish(problem: Problem, direction: Direction, tau: Tensor, steps: Tensor | int) -> Finish:
    """Gives a direction its best power, and where users have floors, each stream its own."""
    link, goal = problem
    steps = torch.zeros_like(tau, dtype=torch.long) + steps
    if goal.user_rate is not None:
        return Finish(*_fit_streams(problem, direction, tau), torch.ones_like(tau), steps)
    tau, score, rate = fused_where_possible(
        link, _settle, None, goal, direction.radiated, direction.reception, tau
    )
    if link.converters is None:
        return Finish(scale_rows(link, direction.v, tau.sqrt()[:, None]), score, torch.ones_like(tau), steps)
    # The spectrum of an ADC's noise moves a little with the power, so it is taken twice.
    for _ in range(2):
        real = true_reception(link, scale_power(direction.v, tau))
        reception = Reception(*(part.clamp_min(0) / tau[:, None, None] for part in real))
        tau, score, rate = fused_where_possible(link, _settle, None, goal, direction.radiated, reception, tau)
    flattery = or_one(user_rates(direction.reception, tau).sum(-1)) / or_one(rate)
    return Finish(scale_power(direction.v, tau), score, flattery, steps)


def _settle(
    _: None, link: Link, goal: Goal, radiated: Tensor, reception: Reception, tau: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The best τ, its score and its sum rate."""
    power = power_curve(link, radiated > 0, radiated)
    tau = settle_power(reception, tau, power, goal)
    rates = user_rates(reception, tau)
    rate = rates.sum(-1)
    return tau, floor_score(goal.value(rates), power.watts(tau), rate, goal.sum_rate), rate


def _fit_streams(problem: Problem, direction: Direction, tau: Tensor) -> tuple[Tensor, Tensor]:
    problem, wide, wide_tau = widened((problem, direction, tau))
    u = scale_power(wide.v, wide_tau)
    start = from_precoder(problem, u, dual_loads(wide.reception, wide_tau))
    found = fit_exactly(problem, start, NARROW_FITS if uplink_decides(problem.link) else FITS)
    assert found.downlink is not None
    return found.downlink.u.to(direction.v.dtype), found.score.to(tau.dtype)
