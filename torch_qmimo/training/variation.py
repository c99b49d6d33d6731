"""A training batch, and the powers and floors that are drawn for each of its samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, check, like
from torch_qmimo.model.system import System
from torch_qmimo.solvers.gpi import QGPISEM
from torch_qmimo.solvers.linear import QRZF

# A user's floor is at most its rate under Q-RZF times a draw from this range.
USER_FLOOR_REACH = (0.7, 1.7)
# Of the samples with floors for each user, this share keeps its sum floor too.
BOTH_FLOORS_SHARE = 0.2


class Batch(NamedTuple):
    h: Tensor
    system: System
    min_sum_rate: Tensor


class UserBatch(NamedTuple):
    """A batch whose users have floors or weights of their own."""

    h: Tensor
    system: System
    min_sum_rate: Tensor
    min_user_rate: Tensor | None
    user_weights: Tensor | None


@dataclass(frozen=True, kw_only=True)
class Variation:
    """What is drawn anew for each training sample. By default nothing is.

    Powers and floors on the sum are `[batch]`, and the users' floors and weights `[batch, K]`.

    Args:
        power_offset_db: the range of a uniform offset to `max_power`. Antenna limits stay.
        static_probability: the share of samples whose static power is log-uniform in `static_range`.
        floor_probability: the share of samples with a sum-rate floor: Q-GPI-SEM's sum rate times a
            uniform draw from `floor_range`.
        min_sum_rate: the floor of all other samples.
        user_floor_probability: the share of batches with a floor for each user. It is log-uniform in
            `user_floor_range`, but near or below the user's rate under Q-RZF, so that most can be met.
        weight_probability: the share of batches with `user_weights`, log-uniform in `weight_range`.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> from torch_qmimo.training import Variation
        >>> h, system = qm.Scenario(antennas=8, users=2).sample(5)
        >>> batch = Variation(power_offset_db=(-10, 0), min_sum_rate=2.0).apply(h, system, torch.Generator())
        >>> batch.system.max_power.shape, batch.min_sum_rate
        (torch.Size([5]), tensor([2., 2., 2., 2., 2.]))
    """

    power_offset_db: tuple[float, float] = (0.0, 0.0)
    static_probability: float = 0.0
    static_range: tuple[float, float] = (0.03, 10.0)
    floor_probability: float = 0.0
    floor_range: tuple[float, float] = (0.2, 1.0)
    min_sum_rate: float = 0.0
    user_floor_probability: float = 0.0
    user_floor_range: tuple[float, float] = (0.1, 2.0)
    weight_probability: float = 0.0
    weight_range: tuple[float, float] = (0.1, 1.0)

    def __post_init__(self) -> None:
        for name in (
            "static_probability",
            "floor_probability",
            "user_floor_probability",
            "weight_probability",
        ):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be from 0 to 1, got {getattr(self, name)}")
        for name in ("static_range", "user_floor_range", "weight_range"):
            check(name, min(getattr(self, name)), POSITIVE)
        check("floor_range", min(self.floor_range), NOT_NEGATIVE)
        check("min_sum_rate", self.min_sum_rate, NOT_NEGATIVE)

    def apply(self, h: Tensor, system: System, generator: torch.Generator) -> Batch | UserBatch:
        """The batch of `h`, with a copy of `system` in which only what is drawn differs."""

        def uniform(low: float = 0.0, high: float = 1.0, *last: int) -> Tensor:
            draw = torch.rand(len(h), *last, generator=generator, device=generator.device)
            return low + (high - low) * like(draw, h)

        static = uniform(*np.log(self.static_range)).exp()
        static = torch.where(uniform() < self.static_probability, static, like(system.power_model.static, h))
        system = system.replace(
            max_power=like(system.max_power, h) * 10 ** (uniform(*self.power_offset_db) / 10),
            power_model=system.power_model.replace(static=static),
        )
        floor = torch.full((len(h),), float(self.min_sum_rate), device=h.device)
        if self.floor_probability:
            drawn = QGPISEM(system)(h).sum_rate * uniform(*self.floor_range)
            floor = torch.where(uniform() < self.floor_probability, drawn.to(floor.dtype), floor)
        if not (self.user_floor_probability or self.weight_probability):
            return Batch(h, system, floor)
        user_floors = weights = None
        if uniform()[0] < self.user_floor_probability:
            within_reach = QRZF(system)(h).rates * uniform(*USER_FLOOR_REACH)[:, None]
            user_floors = torch.minimum(uniform(*np.log(self.user_floor_range)).exp()[:, None], within_reach)
            floor = floor.where(uniform() < BOTH_FLOORS_SHARE, 0)
        if uniform()[0] < self.weight_probability:
            low, high = np.log(self.weight_range)
            weights = uniform(low, high, h.shape[-2]).exp()
        return UserBatch(h, system, floor, user_floors, weights)
