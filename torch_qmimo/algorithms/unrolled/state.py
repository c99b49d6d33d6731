"""What one layer hands to the next."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.steps.direction import Direction
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.watts import PowerCurve


class Crowding(NamedTuple):
    """How little room the last direction step had, from 0 to 1."""

    leverage: Any  # of the antenna that an average watt leaves from
    conflict: Any  # what the served users cost one another, over their rates


class Capping(NamedTuple):
    """What a code makes of each user, `[B, K]`."""

    multipliers: Any  # of the cap
    weights: Any = None  # the code's slope, times exp(−multiplier)
    excess: Any = None  # how far the user is past the cap, from −1 to 1
    deficit: Any = None  # and how far it is below the cut-off


class State(NamedTuple):
    direction: Direction  # the paper's v, with what the users receive of it
    tau: Tensor  # [B]: the share of the budget that is radiated
    power: PowerCurve  # from the smooth antenna count before the gate, and the true one after it
    margin: Tensor  # [B, N]: log of each antenna's power over the gate's threshold; on where positive
    crowding: Crowding
    rho: Tensor | None = None  # [B]: the width of that smooth count; None for the true one
    penalty_scale: Tensor | None = None  # [B, N]: a learned factor on each antenna's next penalty
    weight_scale: Tensor | None = None  # [B, S, K]: and on each user's next weight
    multipliers: Tensor | None = None  # [B, K]: a floor adds exp(multiplier) − 1 to its user's weight
    deficit: Tensor | None = None  # [B, K]: how far that floor is missed, from −1 to 1
    capping: Capping | None = None
    power_costs: Tensor | None = None  # [B, N]: above 1 where an antenna's limit holds its power down

    def user_weights(self, goal: Goal) -> Tensor | None:
        """Each user's weight in the Lagrangian, or None where all are 1."""
        weights = goal.user_weights
        if self.capping is not None and self.capping.weights is not None:
            weights = self.capping.weights if weights is None else self.capping.weights * weights
        if self.multipliers is None:
            return weights
        return torch.expm1(self.multipliers) + (1 if weights is None else weights)
