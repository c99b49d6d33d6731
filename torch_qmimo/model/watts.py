"""What a precoder draws from the wall, and how much of the budget and the antennas' limits it takes.

`radiated [..., N]` is each antenna's share of the budget, as a mean over the band.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.tensors import or_one

# A precoder this little over its limits, relatively, counts as within them.
BUDGET_TOLERANCE = 1e-4


def smooth_count(link: Link, radiated: Tensor, rho: Tensor) -> Tensor:
    """The paper's stand-in for "this antenna is on", for a unit-norm direction."""
    rho = rho[..., None]
    return torch.log1p(radiated / (link.dac_gain * rho)) / torch.log1p(1 / rho)


def circuit_power(link: Link, count: Tensor) -> Tensor:
    """Watts drawn whatever is radiated, with each antenna weighted by `count`."""
    return link.fixed_power + (link.antenna_power * count).sum(-1)


def amplifier_draw(link: Link, radiated: Tensor) -> Tensor:
    """What each amplifier draws, in units of `link.amplifier_power`."""
    if link.amplifier_exponent is None:
        return radiated
    full = 1 / radiated.shape[-1] if link.antenna_limit is None else link.antenna_limit
    return torch.where(radiated > 0, full * or_one(radiated / full) ** link.amplifier_exponent[..., None], 0)


def amplifier_slope(link: Link, radiated: Tensor) -> Tensor:
    """The derivative of `amplifier_draw`, for positive `radiated`."""
    if link.amplifier_exponent is None:
        return torch.ones_like(radiated)
    return link.amplifier_exponent[..., None] * amplifier_draw(link, radiated) / radiated


def budget_used(link: Link, radiated: Tensor) -> Tensor:
    """The larger of the share of `max_power`, and the highest share of an antenna's own limit."""
    total = radiated.sum(-1)
    return (
        total
        if link.antenna_limit is None
        else torch.maximum(total, (radiated / link.antenna_limit).amax(-1))
    )


class PowerCurve(NamedTuple):
    """The watts of one direction along τ: `circuit + amplifier·τ^exponent`, for τ up to `ceiling`."""

    circuit: Tensor
    amplifier: Tensor
    exponent: Tensor | None = None  # 1
    ceiling: Tensor | None = None  # 1

    def amplifier_watts(self, tau: Tensor) -> Tensor:
        return self.amplifier * (tau if self.exponent is None else tau**self.exponent)

    def watts(self, tau: Tensor) -> Tensor:
        return self.circuit + self.amplifier_watts(tau)

    def slope(self, tau: Tensor) -> Tensor:
        return self.amplifier if self.exponent is None else self.exponent * self.amplifier_watts(tau) / tau


def amplifier_curve(link: Link, radiated: Tensor) -> PowerCurve:
    """For a unit-norm direction, with every antenna's circuit left out."""
    amplifier, ceiling = link.amplifier_power, None
    if link.amplifier_exponent is not None:
        amplifier = amplifier * or_one(amplifier_draw(link, radiated).sum(-1))
    if link.antenna_limit is not None:
        ceiling = 1 / budget_used(link, radiated).clamp_min(1)
    return PowerCurve(link.fixed_power, amplifier, link.amplifier_exponent, ceiling)


def power_curve(link: Link, count: Tensor, radiated: Tensor) -> PowerCurve:
    return amplifier_curve(link, radiated)._replace(circuit=circuit_power(link, count))


def consumed_power(link: Link, count: Tensor, radiated: Tensor) -> Tensor:
    return circuit_power(link, count) + link.amplifier_power * amplifier_draw(link, radiated).sum(-1)


def bits_per_joule(rates: Tensor, power: Tensor) -> Tensor:
    return rates.sum(-1) / or_one(power)
