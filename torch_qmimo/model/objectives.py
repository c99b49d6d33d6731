"""Spectral and energy efficiency under the additive quantization noise model."""

from typing import NamedTuple

from torch import Tensor

from torch_qmimo.model.link import (
    Link,
    bits_per_joule,
    build_link,
    consumed_power,
    receive,
    row_power,
    smooth_count,
    user_rates,
)
from torch_qmimo.model.settings import (
    POSITIVE,
    Setting,
    Value,
    as_channel,
    as_precoder,
    like,
    without_autocast,
)
from torch_qmimo.model.system import System, SystemModule
from torch_qmimo.model.tensors import or_one


class Performance(NamedTuple):
    active: Tensor
    rates: Tensor
    power: Tensor
    energy_efficiency: Tensor


def evaluate(link: Link, w: Tensor, rho: Tensor | None = None) -> Performance:
    """The true objective of `w`, or with `rho` the one that counts antennas smoothly."""
    u = w * link.dac_gain.sqrt()[..., None]
    rows = row_power(u)
    tau = rows.sum(-1)
    active = (w != 0).any(-1)
    count = active if rho is None else smooth_count(link, rows / or_one(tau)[..., None], rho)
    rates = user_rates(receive(link, link.gain @ u, rows))
    power = consumed_power(link, count, tau)
    return Performance(active, rates, power, bits_per_joule(rates, power))


def _checked_evaluate(system: System, h: Tensor, w: Tensor, rho: Setting | None = None) -> Performance:
    h = as_channel(h)
    with without_autocast(h):
        return evaluate(build_link(system, h), as_precoder(w, h), None if rho is None else like(rho, h))


class SpectralEfficiency(SystemModule):
    """Each user's rate log₂(1 + SINR) in bit/s/Hz: `h [..., K, N]`, `w [..., N, K]` → `[..., K]`.

    >>> import torch
    >>> ideal = System(torch.inf, torch.inf, max_power=3.0, noise_power=1.0)
    >>> SpectralEfficiency(ideal)(torch.ones(1, 1), torch.ones(1, 1))
    tensor([2.])
    """

    def forward(self, h: Tensor, w: Tensor, *, system: System | None = None) -> Tensor:
        return _checked_evaluate(self._system(system), h, w).rates


class EnergyEfficiency(SystemModule):
    """Sum rate over consumed power in bit/J/Hz: `h [..., K, N]`, `w [..., N, K]` → `[...]`.

    An antenna counts as on when its row of `w` is not zero. That count has no gradient, so a loss
    may set `rho` and count log(1 + |w[n]|²/(τρ)) / log(1 + 1/ρ) instead.
    """

    rho: Setting | None

    def __init__(self, system: System, rho: Value | None = None) -> None:
        super().__init__(system)
        self.store("rho", rho, POSITIVE)

    def forward(self, h: Tensor, w: Tensor, *, system: System | None = None) -> Tensor:
        return _checked_evaluate(self._system(system), h, w, self.rho).energy_efficiency
