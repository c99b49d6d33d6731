"""Q-WMMSE as a module."""

from torch_qmimo.algorithms.batching import widened
from torch_qmimo.algorithms.problem import Problem, project_and_evaluate
from torch_qmimo.algorithms.wmmse import iterate_wmmse
from torch_qmimo.model.settings import NOT_NEGATIVE, check, check_count
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.solvers.base import LinkSolver


class QWMMSE(LinkSolver):
    """Quantization-aware weighted MMSE, which climbs the sum rate Σₖ log₂(1 + SINRₖ) at full power.

    It starts from `QRZF`, and under the AQNM its sum rate never falls from step to step.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Args:
        tolerance: a sample stops when a step gains less than this share of its sum rate.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=4).sample(3)
        >>> qm.QWMMSE(system)(h).sum_rate >= qm.QRZF(system)(h).sum_rate
        tensor([True, True, True])
    """

    def __init__(self, system: System, *, tolerance: float = 1e-5, max_iterations: int = 200) -> None:
        super().__init__(system)
        check("tolerance", tolerance, NOT_NEGATIVE)
        check_count("max_iterations", max_iterations)
        self.tolerance = tolerance
        self.max_iterations = max_iterations

    def _solve(self, problem: Problem) -> Solution:
        return project_and_evaluate(
            problem, iterate_wmmse(widened(problem.link), self.tolerance, self.max_iterations)
        )
