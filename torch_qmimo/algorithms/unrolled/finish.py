"""From the unrolled layers to a precoder: the final powers, under the true model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import widened
from torch_qmimo.algorithms.fixed_set.candidate import from_precoder, uplink_decides
from torch_qmimo.algorithms.fixed_set.downlink import fit_exactly
from torch_qmimo.algorithms.problem import Problem, scale_rows
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.score import Score, score_of
from torch_qmimo.algorithms.steps.direction import Direction
from torch_qmimo.algorithms.steps.power import settle_power
from torch_qmimo.algorithms.steps.uplink import dual_powers_of
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import Reception, true_reception, user_rates
from torch_qmimo.model.tensors import scale_power
from torch_qmimo.model.watts import power_curve

# Users' floors are met by one fit of their powers on a narrow band, and by a few elsewhere.
NARROW_FITS, FITS = 2, 4


class Finish(NamedTuple):
    u: Tensor
    score: Score
    steps: Tensor


def finish(problem: Problem, direction: Direction, tau: Tensor, steps: Tensor | int) -> Finish:
    """Gives a direction its best power, and under a code or users' floors, each stream its own."""
    link, goal = problem
    steps = torch.zeros_like(tau, dtype=torch.long) + steps
    if goal.min_user_rate is not None or link.code is not None:
        return Finish(*_fit_streams(problem, direction, tau), steps)
    tau, score = best_power(link, goal, direction.radiated, direction.reception, tau)
    if link.converters is None:
        return Finish(scale_rows(link, direction.v, tau.sqrt()[:, None]), score, steps)
    # The spectrum of an ADC's noise moves a little with the power, so it is taken twice.
    for _ in range(2):
        real = true_reception(link, scale_power(direction.v, tau))
        reception = Reception(*(part.clamp_min(0) / tau[:, None, None] for part in real))
        tau, score = best_power(link, goal, direction.radiated, reception, tau)
    return Finish(scale_power(direction.v, tau), score, steps)


@replaceable
def best_power(
    link: Link, goal: Goal, radiated: Tensor, reception: Reception, tau: Tensor
) -> tuple[Tensor, Score]:
    """The best τ and its score."""
    power = power_curve(link, radiated > 0, radiated)
    tau = settle_power(reception, tau, power, goal)
    return tau, score_of(goal, user_rates(reception, tau), power.watts(tau))


def _fit_streams(problem: Problem, direction: Direction, tau: Tensor) -> tuple[Tensor, Score]:
    problem, wide, wide_tau = widened((problem, direction, tau))
    u = scale_power(wide.v, wide_tau)
    start = from_precoder(problem, u, dual_powers_of(wide.reception, wide_tau))
    fits = NARROW_FITS if uplink_decides(problem.link._replace(code=None)) else FITS
    # A code's own rounds make up for half of them.
    fits = fits if problem.link.code is None else fits // 2
    # Only other beams can shift a user's power from a point at its limit to another point.
    steering = problem.link.limits.point_limit is not None and problem.goal.min_user_rate is not None
    found = fit_exactly(problem, start, fits, steering)
    assert found.downlink is not None
    return found.downlink.u.to(direction.v.dtype), Score(*(x.to(tau.dtype) for x in found.score))
