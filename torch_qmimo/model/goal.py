"""What is asked of a precoder: floors on the rates, and what to maximise above them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.tensors import or_one

# A rate this close to its floor, relatively, meets it.
FLOOR_TOLERANCE = 1e-5
# Solvers aim this far above a floor, so that rounding and an unfinished search still meet it.
FLOOR_MARGIN = 5e-5
# A rate below this multiple of its floor is taken to be held up by it.
ON_FLOOR = 1.01


class Goal(NamedTuple):
    """The most value per watt that meets the floors, for a flat batch.

    The value is the weighted sum rate. With `least_power` it is 1, which asks for the fewest watts.
    """

    sum_rate: Tensor  # [B]; 0 where there is no floor
    user_rate: Tensor | None = None  # [B, K]
    weights: Tensor | None = None  # [B, K]
    max_antennas: Tensor | None = None  # [B]
    outage: float | None = None  # the share of true channels on which the floors may be missed
    least_power: bool = False

    def value(self, rates: Tensor) -> Tensor:
        if self.least_power:
            return torch.ones_like(rates[..., 0])
        return weighted_sum(rates, self.weights)

    def marginal_value(self, power_per_rate: Tensor) -> Tensor:
        """What one more unit of power adds to the value, given to the user who makes most of it."""
        if self.least_power:
            return torch.zeros_like(power_per_rate[..., 0])
        return ((1 if self.weights is None else self.weights) / power_per_rate).amax(-1)

    def has_floor(self) -> Tensor:
        return (self.sum_rate > 0) | (False if self.user_rate is None else (self.user_rate > 0).any(-1))

    def met_by(self, rates: Tensor) -> Tensor:
        """For `rates [..., B, K]`."""
        met = meets(rates.sum(-1), self.sum_rate)
        return met if self.user_rate is None else met & meets(rates, self.user_rate).all(-1)


def weighted_sum(values: Tensor, weights: Tensor | None) -> Tensor:
    return (values if weights is None else values * weights).sum(-1)


def meets(rate: Tensor, floor: Tensor) -> Tensor:
    return rate >= floor * (1 - FLOOR_TOLERANCE)


def floor_score(value: Tensor, power: Tensor, rate: Tensor, floor: Tensor) -> Tensor:
    """Ranks candidates: value per watt where `rate` meets `floor`, else the share that is met, minus 1."""
    return torch.where(rate >= floor, value / or_one(power), rate / or_one(floor) - 1)


def user_floor_score(rates: Tensor, floors: Tensor, heard: Tensor) -> Tensor:
    """Continues `floor_score` from −1 down to −2, for missed user floors: the least share that is met.

    A user that is not `heard` halves the share instead of ending it, so that the others still count.
    """
    reached = torch.where(heard & (floors > 0), rates / or_one(floors), 1).amin(-1).clamp(max=1)
    return torch.where(((floors > 0) & ~heard).any(-1), reached / 2, reached) - 2
