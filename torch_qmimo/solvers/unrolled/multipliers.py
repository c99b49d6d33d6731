"""The multipliers through which the layers meet floors on single users."""

import math

import torch
from torch import Tensor

from torch_qmimo.model.goal import Goal, weighted_sum
from torch_qmimo.model.rates import LN2, rate_curve, sinr_for
from torch_qmimo.model.tensors import band_mean, or_one
from torch_qmimo.solvers.steps.direction import (
    Direction,
)
from torch_qmimo.solvers.unrolled.controller import (
    Knobs,
)
from torch_qmimo.solvers.unrolled.features import (
    NEGLIGIBLE,
    squash,
)

MAX_MULTIPLIER = 9.0
# No link carries this many bit/s/Hz, and its SINR is still finite in single precision.
MAX_FLOOR = 40.0


def emphasis_of(goal: Goal, multipliers: Tensor | None) -> Tensor | None:
    """Each user's weight in the Lagrangian, or None where all are 1."""
    if multipliers is None:
        return goal.weights
    return torch.expm1(multipliers) + (1 if goal.weights is None else goal.weights)


def chase_floors(
    goal: Goal, direction: Direction, tau: Tensor, multipliers: Tensor, knobs: Knobs
) -> tuple[Tensor, Tensor]:
    """The next multipliers of the users' floors, and how far each floor is missed, from −1 to 1."""
    assert goal.user_rate is not None
    rates, slopes, _ = rate_curve(direction.reception, tau)
    wanted, sinr = (
        sinr_for(goal.user_rate.clamp_max(MAX_FLOOR)) * knobs.floor_lead[:, None],
        sinr_for(rates) + NEGLIGIBLE,
    )
    floored = wanted > 0
    deficit = squash((or_one(wanted).log() - sinr.log()) / 2).where(floored, -1)
    # Alone, a user stays on its floor at a weight of the price of power times the power for one more nat.
    price = LN2 * weighted_sum(slopes, emphasis_of(goal, multipliers))[:, None]
    needed = price * (1 + wanted) * (band_mean(direction.columns) + NEGLIGIBLE) / sinr
    estimate = torch.log1p(
        (needed - (1 if goal.weights is None else goal.weights)).clamp(0, math.exp(MAX_MULTIPLIER))
    )
    moved = (
        multipliers
        + knobs.floor_step[:, None] * deficit
        + knobs.floor_trust[:, None] * (estimate - multipliers)
    )
    return moved.clamp(0, MAX_MULTIPLIER).where(floored, 0), deficit
