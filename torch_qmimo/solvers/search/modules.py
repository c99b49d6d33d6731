"""The best EE subject to rate floors, without training."""

from typing import Literal

import torch
from torch import Tensor

from torch_qmimo.model.settings import NOT_NEGATIVE, Setting, Value
from torch_qmimo.model.system import System
from torch_qmimo.solvers.backend import Backend, check_backend, run_fused
from torch_qmimo.solvers.base import LinkSolver, uncompiled
from torch_qmimo.solvers.batching import widened
from torch_qmimo.solvers.problem import Design, Problem, Request, conclude
from torch_qmimo.solvers.search.antenna_search import EFFORTS, AntennaSearch
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.steps.uplink import Uplink


class MaxEE(LinkSolver):
    """Chooses antennas, precoder and power against the true EE, subject to rate floors.

    Where the floors cannot be met, `feasible` is false and the result is the nearest found: the largest
    common share of the users' floors, or with those met, the highest sum rate. `w` has no gradient.
    The reported figures have that of the objective at this `w`.

    Args:
        min_sum_rate: `[...]`, in bit/s/Hz.
        min_user_rate: `[..., K]`, in bit/s/Hz.
        effort: `"fast"` only drops antennas. `"balanced"` also adds and swaps them, and `"thorough"`
            tries more of each.
        backend: as for `QGPIEEM`.

    >>> import torch_qmimo as qm
    >>> h, system = qm.Scenario(antennas=16, users=4, snr_db=10).sample(2)
    >>> MaxEE(system, min_user_rate=1.0)(h).users_served
    tensor([4, 4])
    """

    refuses = ("wideband", "channel_error", "quantizer", "max_antenna_power", "amplifier_exponent")
    min_sum_rate: Setting | None
    min_user_rate: Setting | None

    def __init__(
        self,
        system: System,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        *,
        effort: Literal["fast", "balanced", "thorough"] = "balanced",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(system)
        self.store("min_sum_rate", min_sum_rate, NOT_NEGATIVE)
        self.store("min_user_rate", min_user_rate, NOT_NEGATIVE)
        if effort not in EFFORTS:
            raise ValueError(f"effort must be one of {', '.join(EFFORTS)}, got {effort!r}")
        self.effort = effort
        self.backend = check_backend(backend)

    @uncompiled
    def forward(
        self,
        h: Tensor,
        *,
        system: System | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
    ) -> Solution:
        own = Request(self.min_sum_rate, self.min_user_rate)
        request = own.overridden(min_sum_rate=min_sum_rate, min_user_rate=min_user_rate)
        return self._solve_in_torch(*self._inputs(h, system), request)

    def _solve(self, problem: Problem) -> Solution:
        def search(uplink: Uplink) -> Design:
            return AntennaSearch(EFFORTS[self.effort], uplink).run(widened(problem))

        with torch.no_grad():
            design = run_fused(
                self.backend,
                lambda fused: search(Uplink(fused.mmse_coupling, fused.rates_of_antennas)),
                problem.link.gain,
            ) or search(Uplink())
        return conclude(problem, design)
