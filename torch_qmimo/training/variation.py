"""A training batch, and the powers and floors that are drawn for each of its samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, check, like
from torch_qmimo.model.system import System
from torch_qmimo.solvers.gpi import QGPISEM


class Batch(NamedTuple):
    h: Tensor
    system: System
    min_sum_rate: Tensor


@dataclass(frozen=True, kw_only=True)
class Variation:
    """What is drawn anew for each sample. By default nothing is.

    Args:
        power_offset_db: the range of a uniform offset to `max_power`. Antenna limits stay.
        static_probability: the share of samples whose static power is log-uniform in `static_range`.
        floor_probability: the share of samples with a sum-rate floor: Q-GPI-SEM's sum rate times a
            uniform draw from `floor_range`.
        min_sum_rate: the floor of all other samples.
    """

    power_offset_db: tuple[float, float] = (0.0, 0.0)
    static_probability: float = 0.0
    static_range: tuple[float, float] = (0.03, 10.0)
    floor_probability: float = 0.0
    floor_range: tuple[float, float] = (0.2, 1.0)
    min_sum_rate: float = 0.0

    def __post_init__(self) -> None:
        for name in ("static_probability", "floor_probability"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be from 0 to 1, got {getattr(self, name)}")
        check("static_range", min(self.static_range), POSITIVE)
        check("floor_range", min(self.floor_range), NOT_NEGATIVE)
        check("min_sum_rate", self.min_sum_rate, NOT_NEGATIVE)

    def apply(self, h: Tensor, system: System, generator: torch.Generator) -> Batch:
        """The batch of `h`, with a copy of `system` in which only what is drawn differs."""

        def uniform(low: float = 0.0, high: float = 1.0) -> Tensor:
            draw = torch.rand(len(h), generator=generator, device=generator.device)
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
        return Batch(h, system, floor)
