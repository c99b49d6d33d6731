"""The multipliers through which the layers keep floors on single users, a code's caps and antennas' limits.

Each grows while its constraint is broken, and dies away once that is slack.
"""

import math

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.steps.power import limit_factor
from torch_qmimo.algorithms.unrolled.features import NEGLIGIBLE, shortfall
from torch_qmimo.algorithms.unrolled.parameters import StepParameters
from torch_qmimo.algorithms.unrolled.state import Capping, State
from torch_qmimo.model.goal import Goal, weighted_sum
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import (
    LN2,
    coded_rates,
    coded_slope,
    rate_curve,
    shannon_for,
    sinr_for,
    user_rates,
)
from torch_qmimo.model.tensors import band_mean, or_one

MAX_MULTIPLIER = 9.0
# No link carries this many bit/s/Hz, and its SINR is still finite in single precision.
MAX_FLOOR = 40.0


@replaceable
def in_shannon_terms(link: Link, goal: Goal, state: State) -> tuple[Goal, State]:
    """A goal in Shannon's rates that agrees with the coded one near `state`. The code becomes a weight."""
    code, capping = link.code, state.capping
    assert code is not None
    assert capping is not None
    rates = user_rates(state.direction.reception, state.tau)
    # The cut-off is left to the last step, since it has no slope to follow.
    carried, sinr = coded_rates(code, rates).clamp_max(code.max_rate), sinr_for(rates) + NEGLIGIBLE
    cap = shannon_for(code, torch.full_like(rates, MAX_FLOOR))
    cut_off = shannon_for(code, code.min_rate)
    capping = capping._replace(
        weights=coded_slope(code, rates) * (-capping.multipliers).exp(),
        excess=-shortfall(sinr_for(cap.clamp_max(MAX_FLOOR)) + NEGLIGIBLE, sinr),
        deficit=shortfall(sinr_for(cut_off.clamp_max(MAX_FLOOR)) + NEGLIGIBLE, sinr),
    )
    goal = goal._replace(
        min_sum_rate=goal.min_sum_rate * or_one(rates.sum(-1)) / or_one(carried.sum(-1)),
        min_user_rate=None if goal.min_user_rate is None else shannon_for(code, goal.min_user_rate),
        watt_price=goal.mu(goal.value(carried) / state.power.watts(state.tau)),
    )
    return goal, state._replace(capping=capping)


@replaceable
def update_cap_multipliers(state: State, parameters: StepParameters) -> State:
    """A user that is past the cap loses weight."""
    assert state.capping is not None
    old, weights, excess, deficit = state.capping
    new = (old + parameters.cap_step[:, None] * excess).clamp(0, MAX_MULTIPLIER)
    return state._replace(capping=Capping(new, weights * (old - new).exp(), excess, deficit))


@replaceable
def update_floor_multipliers(goal: Goal, state: State, parameters: StepParameters) -> State:
    """A missed floor raises its user's multiplier, which also moves towards a closed-form estimate."""
    direction, multipliers = state.direction, state.multipliers
    assert goal.min_user_rate is not None
    assert multipliers is not None
    rates, slopes, _ = rate_curve(direction.reception, state.tau)
    wanted, sinr = (
        sinr_for(goal.min_user_rate.clamp_max(MAX_FLOOR)) * parameters.floor_lead[:, None],
        sinr_for(rates) + NEGLIGIBLE,
    )
    floored, own_weights = wanted > 0, state._replace(multipliers=None).user_weights(goal)
    deficit = shortfall(or_one(wanted), sinr).where(floored, -1)
    # Alone, a user stays on its floor at a weight of the price of power times the power for one more nat.
    price = LN2 * weighted_sum(slopes, state.user_weights(goal))[:, None]
    needed = price * (1 + wanted) * (band_mean(direction.columns) + NEGLIGIBLE) / sinr
    estimate = torch.log1p(
        (needed - (1 if own_weights is None else own_weights)).clamp(0, math.exp(MAX_MULTIPLIER))
    )
    moved = (
        multipliers
        + parameters.floor_step[:, None] * deficit
        + parameters.floor_trust[:, None] * (estimate - multipliers)
    )
    return state._replace(multipliers=moved.clamp(0, MAX_MULTIPLIER).where(floored, 0), deficit=deficit)


def raise_power_costs(link: Link, costs: Tensor, radiated: Tensor, step_size: Tensor) -> Tensor:
    """`radiated [B, N]` is what the power step would give each antenna, were there no limits."""
    return (
        costs * limit_factor(link.limits.local_usage(radiated) + NEGLIGIBLE, step_size[:, None])
    ).clamp_min(1)
