"""What is asked of a precoder: floors on the rates, and what to maximise above them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.axes import PerUser
from torch_qmimo.model.settings import (
    NOT_NEGATIVE,
    Check,
    Rule,
    Setting,
    Value,
    batch_shape,
    can_read,
    follows,
    like,
    require,
    unchecked_setting,
)
from torch_qmimo.model.system import USERS, Field, System, SystemModule, system_batch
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
    With `watt_price`, the aim is the most value less the price of the watts. All rates are carried ones.
    """

    min_sum_rate: Tensor  # [B]; 0 where there is no floor
    min_user_rate: PerUser | None = None
    user_weights: PerUser | None = None
    max_antennas: Tensor | None = None  # [B]
    outage: float | None = None  # the share of true channels on which the floors may be missed
    least_power: bool = False
    watt_price: Tensor | None = None  # [B]

    def value(self, rates: Tensor) -> Tensor:
        if self.least_power:
            return torch.full_like(rates[..., 0], 1)
        return weighted_sum(rates, self.user_weights)

    def objective(self, rates: Tensor, watts: Tensor) -> Tensor:
        """What is maximised. With a price it may be negative."""
        value = self.value(rates)
        return value / or_one(watts) if self.watt_price is None else value - self.watt_price * watts

    def mu(self, value_per_watt: Tensor) -> Tensor:
        """The value that one more watt must bring. For a ratio it is the ratio itself (Dinkelbach)."""
        return value_per_watt if self.watt_price is None else self.watt_price

    def marginal_value(self, power_per_rate: Tensor) -> Tensor:
        """What one more unit of power adds to the value, given to the user who makes most of it."""
        if self.least_power:
            return torch.zeros_like(power_per_rate[..., 0])
        return ((1 if self.user_weights is None else self.user_weights) / power_per_rate).amax(-1)

    def has_floor(self) -> Tensor:
        return (self.min_sum_rate > 0) | (
            False if self.min_user_rate is None else (self.min_user_rate > 0).any(-1)
        )

    def met_by(self, rates: Tensor) -> Tensor:
        """For `rates [..., B, K]`."""
        met = meets(rates.sum(-1), self.min_sum_rate)
        return met if self.min_user_rate is None else met & meets(rates, self.min_user_rate).all(-1)


def weighted_sum(values: Tensor, weights: Tensor | None) -> Tensor:
    return (values if weights is None else values * weights).sum(-1)


def meets(rate: Tensor, floor: Tensor) -> Tensor:
    return rate >= floor * (1 - FLOOR_TOLERANCE)


# The fields of `Goal` that are numbers or arrays. They are also the solvers' keywords.
GOAL_FIELDS = {
    "min_sum_rate": Field(NOT_NEGATIVE),
    "min_user_rate": Field(NOT_NEGATIVE, USERS),
    "user_weights": Field(NOT_NEGATIVE, USERS),
    "max_antennas": Field(Rule("a whole number of at least 1", lambda x: (x >= 1) & (x % 1 == 0))),
    "watt_price": Field(NOT_NEGATIVE),
}
# Some fields of a `Goal` by name, as a user gave them.
GoalSettings = dict[str, Any]


def goal_settings(**values: Value | None) -> GoalSettings:
    """Those that are not None, checked."""
    settings = {name: unchecked_setting(name, x) for name, x in values.items() if x is not None}
    checks = [follows(name, x, GOAL_FIELDS[name].rule) for name, x in settings.items()]
    require(*checks, _someone_counts(settings.get("user_weights", 1.0)))
    return settings


def _someone_counts(weights: Setting) -> Check:
    passed = weights > 0
    if isinstance(passed, Tensor):
        passed = not (passed.numel() and can_read(passed)) or passed.any(-1).all()
    return Check(passed, lambda: "user_weights must have a positive entry in every sample")


def goal_batch(system: System, h: Tensor, settings: GoalSettings) -> tuple[int, ...]:
    """The batch axes that `h`, the system and the goal broadcast to."""
    batch = system_batch(system, h)
    if not settings:
        return batch
    lengths = {name: field.axis and h.shape[field.axis] for name, field in GOAL_FIELDS.items()}
    return batch_shape(batch, {name: (settings.get(name), length) for name, length in lengths.items()})


def build_goal(settings: GoalSettings, h: Tensor, batch: tuple[int, ...]) -> Goal:
    """With every array expanded to `batch`, and the largest weight of each sample at 1. The price follows."""
    fields: GoalSettings = {"min_sum_rate": 0.0, **settings}
    for name, field in GOAL_FIELDS.items():
        if name in fields:
            last = () if field.axis is None else (h.shape[field.axis],)
            fields[name] = like(fields[name], h).expand((*batch, *last))
    if "user_weights" in fields and h.shape[USERS]:
        largest = fields["user_weights"].amax(-1, keepdim=True)
        fields["user_weights"] = fields["user_weights"] / largest
        if "watt_price" in fields:
            fields["watt_price"] = fields["watt_price"] / largest[..., 0]
    return Goal(**fields)


class GoalModule(SystemModule):
    """A module with floors and weights that each call may override."""

    min_sum_rate: Setting | None
    min_user_rate: Setting | None
    user_weights: Setting | None
    max_antennas: Setting | None
    watt_price: Setting | None

    def __init__(self, system: System, **goal: Value | None) -> None:
        super().__init__(system)
        for name, field in GOAL_FIELDS.items():
            self.store(name, goal.get(name), field.rule)

    def _goal(self, **overrides: Value | None) -> GoalSettings:
        return goal_settings(
            **{name: getattr(self, name, None) if x is None else x for name, x in overrides.items()}
        )
