"""What every solver returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.rates import SERVED_RATE
from torch_qmimo.model.settings import can_read
from torch_qmimo.model.torch_private import private


class Solution(NamedTuple):
    """A solver's result, as a named tuple. Every figure is per sample and comes from the true objective.

    Attributes:
        w: `[..., N, K]`, or `[..., S, N, K]` for a wideband system. The DACs get √max_power·w·s.
        active: `[..., N]`, the antennas that are on.
        rates: `[..., K]`, in bit/s/Hz, as means over a band.
        power: `[...]`, the watts consumed.
        energy_efficiency: `[...]`, the sum rate over `power`, in bit/J/Hz.
        iterations: `[...]`, the steps taken.
        converged: `[...]`, false where an iteration limit stopped the solver, or the layer doubts its result.
        feasible: `[...]`, false where a rate floor is missed or a power limit is exceeded. Like the
            rates, it speaks of the `h` that the solver was given, which may be only an estimate.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=4).sample(3)
        >>> out = qm.QRZF(system)(h)
        >>> out.w.shape, out.antennas_on
        (torch.Size([3, 16, 4]), tensor([16, 16, 16]))
        >>> torch.allclose(out.energy_efficiency, out.sum_rate / out.power)
        True
    """

    w: Tensor
    active: Tensor
    rates: Tensor
    power: Tensor
    energy_efficiency: Tensor
    iterations: Tensor
    converged: Tensor
    feasible: Tensor

    @property
    def sum_rate(self) -> Tensor:
        """`[...]`: the sum of the users' rates, in bit/s/Hz."""
        return self.rates.sum(-1)

    @property
    def users_served(self) -> Tensor:
        """`[...]`: how many users get more than 0.1 bit/s/Hz."""
        return (self.rates > SERVED_RATE).sum(-1)

    @property
    def antennas_on(self) -> Tensor:
        """`[...]`: how many antennas are on."""
        return self.active.sum(-1)

    def __repr__(self) -> str:
        # Tracing and tree maps fill the fields with other things than values.
        if not all(type(field) is Tensor and can_read(field) and field.numel() for field in self):
            fields = (list(x.shape) if isinstance(x, Tensor) else x for x in self)
            return (
                f"Solution({', '.join(f'{name}={x}' for name, x in zip(self._fields, fields, strict=True))})"
            )
        figures = (
            self.energy_efficiency,
            self.sum_rate.sum() / self.power.sum(),
            self.sum_rate,
            self.users_served,
            self.antennas_on,
            self.power,
            self.feasible,
        )
        return (
            "Solution(w={}, mean EE {:.3g} and overall EE {:.3g} bit/J/Hz, sum SE {:.3g} bit/s/Hz, "
            "{:.3g} users served, {:.3g} antennas on, {:.3g} W, {:.1%} feasible)"
        ).format(list(self.w.shape), *(x.detach().float().mean() for x in figures))


# Only `torch.export.save` needs this.
if _register := private("torch.utils._pytree._register_namedtuple"):
    _register(Solution, serialized_type_name="torch_qmimo.Solution")
# Saved files also know it under these modules.
_ALIASES = [(Solution, f"torch_qmimo.solvers.{module}.Solution") for module in ("base", "solution")]
torch.serialization.add_safe_globals([Solution, *_ALIASES])
