"""What every solver returns."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree

from torch_qmimo.model.rates import SERVED_RATE
from torch_qmimo.model.settings import can_read


class Solution(NamedTuple):
    """A solver's result. Every figure is per sample and comes from the true objective."""

    w: Tensor  # [..., N, K], or [..., S, N, K] for a wideband system
    active: Tensor  # [..., N]: the antennas that are on
    rates: Tensor  # [..., K], bit/s/Hz
    power: Tensor  # watts consumed
    energy_efficiency: Tensor  # bit/J/Hz
    iterations: Tensor
    converged: Tensor  # false where an iteration limit stopped the solver
    feasible: Tensor  # false where a rate floor is missed or a power limit is exceeded

    @property
    def sum_rate(self) -> Tensor:
        return self.rates.sum(-1)

    @property
    def users_served(self) -> Tensor:
        """How many users get more than 0.1 bit/s/Hz."""
        return (self.rates > SERVED_RATE).sum(-1)

    @property
    def antennas_on(self) -> Tensor:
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
            self.sum_rate,
            self.users_served,
            self.antennas_on,
            self.power,
            self.feasible,
        )
        return (
            "Solution(w={}, mean EE {:.3g} bit/J/Hz, sum SE {:.3g} bit/s/Hz, {:.3g} users served, "
            "{:.3g} antennas on, {:.3g} W, {:.1%} feasible)"
        ).format(list(self.w.shape), *(x.detach().float().mean() for x in figures))


_pytree._register_namedtuple(Solution, serialized_type_name="torch_qmimo.Solution")
# The second name is the one in files that earlier releases saved.
torch.serialization.add_safe_globals([Solution, (Solution, "torch_qmimo.solvers.base.Solution")])
