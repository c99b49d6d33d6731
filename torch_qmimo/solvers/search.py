"""The most bits per joule, the fewest watts or the most bits, subject to floors and without training."""

from typing import Literal

import torch
from torch import Tensor

from torch_qmimo.algorithms.calls import solve
from torch_qmimo.algorithms.problem import Problem, project_and_evaluate
from torch_qmimo.algorithms.search.effort import EFFORTS
from torch_qmimo.algorithms.search.feasibility import as_max_min
from torch_qmimo.algorithms.search.stages import search
from torch_qmimo.model.goal import GoalModule, GoalSettings
from torch_qmimo.model.outage import check_outage
from torch_qmimo.model.settings import Value
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.solvers.backend import Backend, check_backend, run_on
from torch_qmimo.solvers.base import LinkSolver, uncompiled
from torch_qmimo.solvers.proof import MAX_NODES, TOLERANCE, solve_with_bound

EffortName = Literal["fast", "balanced", "thorough"]


class _Search(LinkSolver, GoalModule):
    _least_power = False

    def __init__(
        self, system: System, outage: float | None, effort: EffortName, backend: Backend, **goal: Value | None
    ) -> None:
        super().__init__(system, **goal)
        if effort not in EFFORTS:
            raise ValueError(f"effort must be one of {', '.join(EFFORTS)}, got {effort!r}")
        self.outage = None if outage is None else check_outage(outage)
        self.effort = effort
        self.backend = check_backend(backend)

    def _search(self, h: Tensor, system: System | None, **overrides: Value | None) -> Solution:
        system, h, goal = self._task(h, system, **overrides)
        return run_on(self.backend, h, solve, self._solve, system, h, goal)

    def _task(
        self, h: Tensor, system: System | None, **overrides: Value | None
    ) -> tuple[System, Tensor, GoalSettings]:
        system, h = self._inputs(h, system)
        goal = self._goal(**overrides)
        if self.outage is not None and system.channel_error is None:
            raise ValueError("outage needs a system with channel_error: an exact channel has no outage")
        if self._least_power and not goal.keys() & {"min_sum_rate", "min_user_rate"}:
            raise ValueError("MinPower needs min_sum_rate or min_user_rate: with no demand, it sends nothing")
        return system, h, goal | {"outage": self.outage, "least_power": self._least_power}

    def _solve(self, problem: Problem) -> Solution:
        return project_and_evaluate(problem, search(problem, self.effort)[0])


class MaxEE(_Search):
    """Chooses antennas, users, precoder and power for the most bits per joule, subject to rate floors.

    It maximises Σₖ weightₖ·rateₖ / watts under every field of the system. Where the floors cannot be met,
    `feasible` is false and the result is the nearest found: the largest common share of the users' floors,
    or with those met, the highest sum rate. `w` has no gradient. The reported figures have that of the
    objective at this `w`, and are never weighted.

    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.
    The floors, the weights and `max_antennas` can also be given in the call.

    Args:
        min_sum_rate: `[...]`, in bit/s/Hz.
        min_user_rate: `[..., K]`, in bit/s/Hz.
        user_weights: `[..., K]`, not negative. Only their ratios matter.
        max_antennas: `[...]`, the most antennas that may be on.
        outage: for a system with `channel_error`, the share of true channels on which any floor may be
            missed. Without it, floors hold for the expected rates.
        effort: `"fast"` is one local search from the full array. `"balanced"` goes on from other sets of
            users, with a wider search. `"thorough"` goes on from there, with every set of up to 8 users.
        backend: as for `QGPIEEM`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=4, snr_db=10).sample(2)
        >>> qm.MaxEE(system, min_user_rate=1.0)(h).users_served
        tensor([4, 4])
    """

    def __init__(
        self,
        system: System,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        *,
        user_weights: Value | None = None,
        max_antennas: Value | None = None,
        outage: float | None = None,
        effort: EffortName = "balanced",
        backend: Backend = "auto",
    ) -> None:
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        super().__init__(
            system, outage, effort, backend, **floors, user_weights=user_weights, max_antennas=max_antennas
        )

    @uncompiled
    def forward(
        self,
        h: Tensor,
        *,
        system: System | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
        max_antennas: Value | None = None,
    ) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. Keywords replace the solver's own for this call."""
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        return self._search(h, system, **floors, user_weights=user_weights, max_antennas=max_antennas)


class MinPower(_Search):
    """Chooses antennas, precoder and power for the fewest watts consumed that meet the rate floors.

    It needs a floor, and takes the arguments of `MaxEE` but for the weights. A demand that cannot be met is
    flagged in `feasible`, and gets the nearest result. A sample whose floors are all 0 has every antenna off.

    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=2, snr_db=10).sample(1)
        >>> qm.MinPower(system, min_user_rate=[0.5, 1.0])(h).rates.round(decimals=2)
        tensor([[0.5000, 1.0000]])
    """

    _least_power = True

    def __init__(
        self,
        system: System,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        *,
        max_antennas: Value | None = None,
        outage: float | None = None,
        effort: EffortName = "balanced",
        backend: Backend = "auto",
    ) -> None:
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        super().__init__(system, outage, effort, backend, **floors, max_antennas=max_antennas)

    @uncompiled
    def forward(
        self,
        h: Tensor,
        *,
        system: System | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        max_antennas: Value | None = None,
    ) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. Keywords replace the solver's own for this call."""
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        return self._search(h, system, **floors, max_antennas=max_antennas)

    @uncompiled
    def solve_with_bound(
        self,
        h: Tensor,
        *,
        system: System | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        max_antennas: Value | None = None,
        tolerance: float = TOLERANCE,
        max_nodes: int = MAX_NODES,
    ) -> tuple[Solution, Tensor]:
        """Solves `h [..., K, N]`, and proves by branch and bound how far the answer is from the optimum.

        It needs `min_user_rate`. It refuses a `min_sum_rate`, an `outage`, and a system that is `wideband` or
        has a `quantizer` or an `amplifier_exponent`.

        Args:
            tolerance: the proof stops once `power ≤ (1 + tolerance)·lower_bound`.
            max_nodes: or once it has bounded this many nodes of a sample. Time and memory grow with it.

        Returns:
            The `Solution` of a call, or a better one; and `lower_bound [...]`. No linear precoder meets the
            floors with fewer watts, wherever the proof stops. The bound is `inf` where the floors are proven
            out of reach, and has no gradient. `iterations` counts the nodes, and `converged` says whether the
            proof closed.

        Examples:
            >>> import torch_qmimo as qm
            >>> h, system = qm.Scenario(antennas=16, users=2, snr_db=10).sample(1)
            >>> solution, lower_bound = qm.MinPower(system, min_user_rate=1.0).solve_with_bound(h)
            >>> (lower_bound <= solution.power) & (solution.power <= 1.001 * lower_bound)
            tensor([True])
        """
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        system, h, goal = self._task(h, system, **floors, max_antennas=max_antennas)
        return run_on(self.backend, h, solve_with_bound, self._solve, system, h, goal, tolerance, max_nodes)


class MaxRate(_Search):
    """Chooses antennas, users, precoder and power for the most Σₖ weightₖ·rateₖ − `watt_price`·watts.

    With no price, this is the weighted sum rate under every limit and floor. One price for many channels
    moves the traffic to those where bits are cheap, and `fit_watt_price` finds it. A sample with no floor,
    where no bit repays its watts, has every antenna off. The other arguments are those of `MaxEE`.

    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Args:
        watt_price: `[...]`, in bit/s/Hz for each watt consumed. It can also be given in the call.
        user_weights: `[..., K]`, not negative. With a price, their scale matters too.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=4, dac_bits=8, snr_db=10).sample(1)
        >>> qm.MaxRate(system, watt_price=[0.0, 1000.0])(h).antennas_on
        tensor([16,  0])
    """

    def __init__(
        self,
        system: System,
        watt_price: Value = 0.0,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        *,
        user_weights: Value | None = None,
        max_antennas: Value | None = None,
        outage: float | None = None,
        effort: EffortName = "balanced",
        backend: Backend = "auto",
    ) -> None:
        if watt_price is None:
            raise ValueError("MaxRate needs a value for watt_price; 0 asks for the highest rate")
        goal = {"watt_price": watt_price, "min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        super().__init__(
            system, outage, effort, backend, **goal, user_weights=user_weights, max_antennas=max_antennas
        )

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
        max_antennas: Value | None = None,
    ) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. Keywords replace the solver's own for this call."""
        goal = {"watt_price": watt_price, "min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        return self._search(h, system, **goal, user_weights=user_weights, max_antennas=max_antennas)


def least_watts_at(
    system: System,
    h: Tensor,
    rates: Tensor,
    *,
    max_antennas: Value | None = None,
    tolerance: float = TOLERANCE,
    max_nodes: int = MAX_NODES,
    backend: Backend = "auto",
) -> Tensor:
    """Judges any method: no precoder gives the users its `rates [..., K]` with fewer watts than this `[...]`.

    `proof.check_provable(system)` raises beforehand where this would refuse the system.
    """
    solver = MinPower(system, min_user_rate=rates.detach(), max_antennas=max_antennas, backend=backend)
    with torch.no_grad():
        return solver.solve_with_bound(h, tolerance=tolerance, max_nodes=max_nodes)[1]


class MaxMinRate(_Search):
    """Chooses the precoder whose lowest rateₖ / weightₖ is highest, under every limit of the system.

    It is the first phase of `MaxEE`'s search, aimed at floors that are out of reach. Watts do not count, so
    it usually has every antenna on. A user whose weight or channel is zero is left out. So is the dearest
    user, where not all can reach a code's cut-off.

    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Args:
        user_weights: `[..., K]`, not negative: the proportions of the rates. They can also be given in the
            call.
        backend: as for `QGPIEEM`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=2, snr_db=10).sample(1)
        >>> rates = qm.MaxMinRate(system, user_weights=[1.0, 2.0])(h).rates
        >>> (rates[0, 1] / rates[0, 0]).round(decimals=2)
        tensor(2.)
    """

    def __init__(
        self, system: System, *, user_weights: Value | None = None, backend: Backend = "auto"
    ) -> None:
        super().__init__(system, None, "fast", backend, user_weights=user_weights)

    @uncompiled
    def forward(
        self, h: Tensor, *, system: System | None = None, user_weights: Value | None = None
    ) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. Keywords replace the solver's own for this call."""
        return self._search(h, system, user_weights=user_weights)

    def _solve(self, problem: Problem) -> Solution:
        return project_and_evaluate(problem, search(as_max_min(problem), self.effort)[0])
