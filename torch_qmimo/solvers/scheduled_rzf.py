"""The strongest baseline: RZF with everything around its beams optimised."""

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import widened
from torch_qmimo.algorithms.calls import solve
from torch_qmimo.algorithms.problem import Problem, project_and_evaluate
from torch_qmimo.algorithms.scheduled_rzf.search import schedule_rzf
from torch_qmimo.model.goal import GoalModule
from torch_qmimo.model.settings import Value
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.model.trees import map_tensors
from torch_qmimo.solvers.base import LinkSolver, uncompiled


class ScheduledRZF(LinkSolver, GoalModule):
    """RZF with a search over its users, its antennas, its regularisation and each user's power.

    With a `watt_price` it maximises Σₖ weightₖ·rateₖ − `watt_price`·watts, as `MaxRate` does, and without one
    the EE, as `MaxEE` does. Only the beams differ: they are those of `QRZF` for the chosen users and
    antennas, and a user has the same power on every subcarrier. Under a limit on an antenna or an access
    point, all powers are scaled down together. Where the floors are not met, `feasible` is false and the
    result is the nearest found. `w` has no gradient, and `iterations` counts the schedules that were tried.

    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.
    The price, the floors and the weights can also be given in the call.

    Args:
        watt_price: `[...]`, in bit/s/Hz for each watt consumed. 0 asks for the highest weighted sum rate.
        min_sum_rate: `[...]`, in bit/s/Hz.
        min_user_rate: `[..., K]`, in bit/s/Hz.
        user_weights: `[..., K]`, not negative. With a price, their scale matters too.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=4, snr_db=10).sample(2)
        >>> out = qm.ScheduledRZF(system, min_user_rate=1.0)(h)
        >>> out.users_served, out.antennas_on < 16
        (tensor([4, 4]), tensor([True, True]))
    """

    def __init__(
        self,
        system: System,
        watt_price: Value | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        *,
        user_weights: Value | None = None,
    ) -> None:
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        super().__init__(system, watt_price=watt_price, **floors, user_weights=user_weights)

    @uncompiled
    def forward(
        self,
        h: Tensor,
        *,
        system: System | None = None,
        watt_price: Value | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
    ) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. Keywords replace the solver's own for this call."""
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        goal = self._goal(watt_price=watt_price, **floors, user_weights=user_weights)
        return solve(self._solve, *self._inputs(h, system), goal)

    def _solve(self, problem: Problem) -> Solution:
        with torch.no_grad():
            design = schedule_rzf(widened(map_tensors(Tensor.detach, problem)))
        return project_and_evaluate(problem, design)
