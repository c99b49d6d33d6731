"""The one scorer: a precoder's rates, watts and share of the budget."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.inputs import BudgetWarning, as_channel, as_matrices, as_precoder
from torch_qmimo.model.limits import LIMIT_TOLERANCE
from torch_qmimo.model.link import Link, build_link, through_dacs, with_band
from torch_qmimo.model.precision import in_full_precision
from torch_qmimo.model.rates import Reception, carried_rates, true_reception, user_rates
from torch_qmimo.model.settings import (
    POSITIVE,
    Rule,
    Setting,
    Value,
    as_setting,
    batch_shape,
    broadcast_batch,
    can_read,
    like,
)
from torch_qmimo.model.system import System, SystemModule
from torch_qmimo.model.tensors import band_mean, or_one, row_power
from torch_qmimo.model.watts import bits_per_joule, consumed_power

# Rounding can leave a straight-through mask just above 1.
_MASK = Rule("from 0 to 1", lambda x: (x >= 0) & (x <= 1 + 1e-6))


class Performance(NamedTuple):
    active: Tensor
    rates: Tensor
    power: Tensor
    energy_efficiency: Tensor
    budget_used: Tensor

    @property
    def within_budget(self) -> Tensor:
        return self.budget_used <= 1 + LIMIT_TOLERANCE


def evaluate(link: Link, w: Tensor, rho: Tensor | None = None, mask: Tensor | None = None) -> Performance:
    """The true objective of `w [..., S, N, K]`, or with `rho` the one that counts antennas smoothly.

    A `mask [..., N]` from 0 to 1 scales the rows of `w`, and the watts of their circuits.
    """
    u = through_dacs(link, w if mask is None else w * mask[..., None, :, None])
    rows = row_power(u)
    return performance(link, w, rows, true_reception(link, u, rows), rho, mask)


def performance(
    link: Link,
    w: Tensor,
    rows: Tensor,
    reception: Reception,
    rho: Tensor | None = None,
    mask: Tensor | None = None,
) -> Performance:
    """From the power in each row of `u`, and from what reaches the users.

    `w` is not masked, so that a masked antenna's circuit keeps its gradient.
    """
    radiated = band_mean(rows)
    active = (w != 0).any(-1).any(-2)
    used = active if rho is None else radiated / or_one(radiated.sum(-1, keepdim=True))
    if mask is not None:
        active, mask = active & (mask > 0), mask * active
    rates = carried_rates(link.code, user_rates(reception))
    power = consumed_power(link, used, radiated, rho, mask)
    return Performance(
        active, rates, power, bits_per_joule(rates, power), link.limits.usage(radiated.detach())
    )


def checked_evaluate(
    system: System, h: Tensor, w: Tensor, rho: Setting | None = None, active: Value | None = None
) -> Performance:
    """`evaluate` for a user's tensors."""

    def evaluated(h: Tensor) -> Performance:
        precoder, link = with_band(system, as_precoder(w, h, system)), build_link(system, h)
        mask = None if active is None else _as_mask(active, link, precoder)
        return evaluate(link, precoder, None if rho is None else like(rho, h), mask)

    return in_full_precision(evaluated, as_channel(h, system))


def _as_mask(active: Value, link: Link, w: Tensor) -> Tensor:
    values = active if isinstance(active, Tensor) else torch.from_numpy(np.array(active, dtype=float))
    mask, antennas = like(as_setting("active", values, _MASK), w), w.shape[-2]
    if mask.shape[-1:] != (antennas,):
        raise ValueError(
            f"active must be [..., {antennas}], an entry for each antenna, got {tuple(mask.shape)}"
        )
    batch_shape(broadcast_batch(link.fixed_power.shape, w.shape[:-3], "w"), {"active": (mask, antennas)})
    return mask


def warn_if_over_budget(performance: Performance) -> Performance:
    if can_read(performance.budget_used) and not performance.within_budget.all():
        # The text never varies, so that Python shows it once and a training loop is not flooded.
        warnings.warn(
            "w radiates more than max_power, or an antenna's or an access point's limit, allows, so the "
            "hardware would not deliver these figures. The budget is Σₙ αₙ‖w[n]‖² ≤ 1, as a mean "
            "over subcarriers.",
            BudgetWarning,
            stacklevel=1,
        )
    return performance


class SpectralEfficiency(SystemModule):
    """Each user's rate log₂(1 + SINR) in bit/s/Hz: `h [..., K, N]`, `w [..., N, K]` → `[..., K]`.

    The SINR counts the other users' streams, the noise, the converters' distortion and any channel error.
    For a wideband system, both have a subcarrier axis and the rates are means over it. With a `Code` in the
    system, they are the rates that it carries. A `w` that exceeds the power budget or an antenna's limit is
    scored as it is, with a warning.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> ideal = qm.System(torch.inf, torch.inf, max_power=3.0, noise_power=1.0)
        >>> qm.SpectralEfficiency(ideal)(torch.ones(1, 1), torch.ones(1, 1))
        tensor([2.])
    """

    def forward(self, h: Tensor, w: Tensor, *, system: System | None = None) -> Tensor:
        """The rates `[..., K]` of `w` on `h`. `system` replaces the module's own for this call."""
        return warn_if_over_budget(checked_evaluate(self._system(system), h, w)).rates


class EnergyEfficiency(SystemModule):
    """Sum rate over consumed power in bit/J/Hz: `h [..., K, N]`, `w [..., N, K]` → `[...]`.

    The rates are those of `SpectralEfficiency`, and the watts those of the system's `PowerModel`.
    An antenna counts as on when its row of `w` is not zero, on any subcarrier. That count has no gradient,
    so a loss may set `rho` and count log(1 + ‖wₙ‖²/(τρ)) / log(1 + 1/ρ) instead.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> ideal = qm.System(torch.inf, torch.inf, max_power=3.0, noise_power=1.0)
        >>> qm.EnergyEfficiency(ideal)(torch.ones(1, 1), torch.ones(1, 1))
        tensor(0.1791)
    """

    rho: Setting | None

    def __init__(self, system: System, rho: Value | None = None) -> None:
        super().__init__(system)
        self.store("rho", rho, POSITIVE)

    def forward(self, h: Tensor, w: Tensor, *, system: System | None = None) -> Tensor:
        """The EE `[...]` of `w` on `h`. `system` replaces the module's own for this call."""
        return warn_if_over_budget(checked_evaluate(self._system(system), h, w, self.rho)).energy_efficiency


class PowerConsumption(SystemModule):
    """The watts that a precoder draws under the system's `PowerModel`: `w [..., N, K]` → `[...]`.

    An antenna is on when its row of `w` is not zero, and that count has no gradient. To learn which antennas
    to switch off, give a mask `active [..., N]` from 0 to 1. It scales the rows of `w`. Each antenna's
    circuits then count by its entry, and each access point's by the largest entry among its antennas.

    Only a mask of zeros and ones gives watts that hardware would draw. With a soft mask, a network can
    halve an entry and double that row of `w`, which sends the same signal for half the circuit's watts.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> watts = qm.PowerConsumption(qm.System(dac_bits=4, adc_bits=8))
        >>> w = torch.full((2, 1), 0.1)
        >>> watts(w), watts(w, active=torch.tensor([1.0, 0.0]))
        (tensor(0.1744), tensor(0.0985))
    """

    def forward(self, w: Tensor, active: Value | None = None, *, system: System | None = None) -> Tensor:
        """The watts `[...]` of `w`. `system` replaces the module's own for this call."""
        system, w = self._system(system), as_matrices("w", w, "antennas, users")
        if system.wideband and w.ndim < 3:
            raise ValueError(f"the system is wideband, so w must be [..., S, N, K], got {tuple(w.shape)}")
        # No channel changes the watts.
        return warn_if_over_budget(checked_evaluate(system, torch.zeros_like(w.mT), w, active=active)).power
