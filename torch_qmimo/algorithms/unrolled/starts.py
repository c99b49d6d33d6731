"""Where a run of the layers starts: the users and antennas that it may use, and how high it aims.

The first start has every antenna, and the users that greedy selection finds worth serving. The local search
gives the later ones (`safeguard.py`).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import widened
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.steps.user_order import (
    gram_matrix,
    nested_sets,
    rate_behind_adc,
)
from torch_qmimo.model.goal import Goal, weighted_sum
from torch_qmimo.model.rates import carried_rates
from torch_qmimo.model.tensors import or_one

# The first start takes in one more user only for this share of the estimated sum rate.
MIN_GAIN = 1e-3
# The first start aims this much above the floors, so that the gate leaves enough antennas to meet them.
FIRST_MARGIN = 0.005


class Start(NamedTuple):
    users: Tensor  # [B, K]
    antennas: Tensor  # [B, N]
    aim: Tensor  # [B]: the layers aim at this multiple of the floors
    price_share: Tensor  # [B]: and see this share of a watt's price

    def aimed(self, goal: Goal) -> Goal:
        floors = None if goal.min_user_rate is None else goal.min_user_rate * self.aim[:, None]
        price = None if goal.watt_price is None else goal.watt_price * self.price_share
        return goal._replace(
            min_sum_rate=goal.min_sum_rate * self.aim, min_user_rate=floors, watt_price=price
        )


def first_aim(screening: Any, margin: bool) -> Any:
    """A number or a tensor, as `screening` is."""
    return 1 + FIRST_MARGIN * margin * screening


@torch.no_grad()
def first_start(problem: Problem, screening: Tensor | None, margin: bool) -> Start:
    """Every antenna. With `screening`, no user that would lower the sum rate at full power."""
    link = problem.link
    screening = torch.ones_like(link.fixed_power[:1]) if screening is None else screening.to(link.fixed_power)
    users = screened_users(problem) | (screening == 0)
    aim = first_aim(screening, margin).expand_as(link.fixed_power)
    return Start(users, torch.ones_like(link.dac_gain, dtype=torch.bool), aim, torch.ones_like(aim))


def screened_users(problem: Problem) -> Tensor:
    """Those in the best nested set of any subcarrier, with power in proportion to SINR/(1 + SINR)."""
    link, goal = problem = _for_estimates(problem)
    tau = torch.ones_like(link.fixed_power)
    sets, sinr = nested_sets(
        problem, gram_matrix(link, tau, tau / link.channel.shape[-2]), by_subcarrier=True
    )
    fill = sinr / (sinr + 1)
    sinr = sinr * fill * (sinr.shape[-1] / or_one(fill.sum(-1, keepdim=True)))
    # Subcarriers come before samples, so that the link's fields broadcast.
    rates = carried_rates(link.code, rate_behind_adc(sinr.movedim(2, 1), link.adc_distortion))
    value = weighted_sum(rates, goal.user_weights).movedim(1, 2) * (1 - MIN_GAIN * sets.sum(-1))
    return sets.take_along_dim(value.argmax(0)[None, ..., None], 0)[0].any(1)


def _for_estimates(problem: Problem) -> Problem:
    link, goal = widened(problem)
    if goal.user_weights is not None:
        # A sum floor counts every user alike.
        goal = goal._replace(user_weights=goal.user_weights + (goal.min_sum_rate > 0)[:, None])
    return Problem(link, goal)
