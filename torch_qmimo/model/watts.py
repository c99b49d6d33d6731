"""What a precoder draws from the wall.

`radiated [..., N]` is each antenna's share of the budget, as a mean over the band.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_mean, point_sum, switched
from torch_qmimo.model.tensors import or_one


def circuits(link: Link, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each kind of circuit that can sleep, its watts for each antenna, and `x [..., N]` as it sees that.

    An access point counts as its antennas would if they shared its watts, and each had their mean of `x`.
    """
    own = [(link.antenna_power, x)]
    return own if link.point_power is None else [*own, (link.point_power, point_mean(link.points, x))]


def smooth_count(link: Link, radiated: Tensor, rho: Tensor) -> Tensor:
    """The paper's stand-in for "this antenna is on", for a unit-norm direction."""
    rho = rho[..., None]
    return torch.log1p(radiated / (link.dac_gain * rho)) / torch.log1p(1 / rho)


def circuit_power(link: Link, used: Tensor, rho: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
    """Watts drawn whatever is radiated, with the antennas `used` on.

    With `rho`, `used` is what a unit-norm direction radiates, and circuits are counted smoothly.
    With a `mask [..., N]` from 0 to 1, an antenna counts by its entry, and an access point by its largest.
    """
    total = link.fixed_power
    for (watts, seen), groups in zip(circuits(link, used), (None, link.points), strict=False):
        count = seen > 0 if rho is None else smooth_count(link, seen, rho)
        total = total + (watts * (count if mask is None else count * _largest(groups, mask))).sum(-1)
    return total


def _largest(points: Tensor | None, mask: Tensor) -> Tensor:
    if points is None:
        return mask
    index, mask = torch.broadcast_tensors(points.long(), mask)
    return torch.full_like(mask, -1).scatter_reduce(-1, index, mask, "amax").gather(-1, index)


def switching_power(link: Link, active: Tensor, flipped: Tensor | None = None) -> Tensor:
    """The circuits' watts with each antenna on, minus those with it off; or with each of `flipped`."""
    watts = switched(None, flipped, active, link.antenna_power)
    if link.point_power is None:
        return watts
    return watts + switched(link.points, flipped, active, point_sum(link.points, link.point_power))


def amplifier_draw(link: Link, radiated: Tensor) -> Tensor:
    """What each amplifier draws, in units of `link.amplifier_power`."""
    if link.amplifiers is None:
        return radiated
    exponent, saturation = link.amplifiers
    return torch.where(radiated > 0, saturation * or_one(radiated / saturation) ** exponent[..., None], 0)


def amplifier_slope(link: Link, radiated: Tensor) -> Tensor:
    """The derivative of `amplifier_draw`, for positive `radiated`."""
    if link.amplifiers is None:
        return torch.ones_like(radiated)
    return link.amplifiers.exponent[..., None] * amplifier_draw(link, radiated) / radiated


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
    amplifier, exponent = link.amplifier_power, None
    if link.amplifiers is not None:
        amplifier = amplifier * or_one(amplifier_draw(link, radiated).sum(-1))
        exponent = link.amplifiers.exponent
    return PowerCurve(link.fixed_power, amplifier, exponent, link.limits.ceiling(radiated))


def power_curve(link: Link, used: Tensor, radiated: Tensor, rho: Tensor | None = None) -> PowerCurve:
    return amplifier_curve(link, radiated)._replace(circuit=circuit_power(link, used, rho))


def consumed_power(
    link: Link, used: Tensor, radiated: Tensor, rho: Tensor | None = None, mask: Tensor | None = None
) -> Tensor:
    amplifiers = link.amplifier_power * amplifier_draw(link, radiated).sum(-1)
    return circuit_power(link, used, rho, mask) + amplifiers


def bits_per_joule(rates: Tensor, power: Tensor) -> Tensor:
    return rates.sum(-1) / or_one(power)
