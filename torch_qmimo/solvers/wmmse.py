"""Weighted MMSE for the sum rate, with the converters' distortion in its error."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import interference_price, spread_by_adcs, user_rates
from torch_qmimo.model.settings import NOT_NEGATIVE, check, check_count
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import band_sum, diagonal, or_one, unit_columns
from torch_qmimo.solvers.base import LinkSolver
from torch_qmimo.solvers.batching import iterate, widened
from torch_qmimo.solvers.linear import regularised_beams
from torch_qmimo.solvers.problem import Design, Problem, conclude
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.steps.direction import Direction, transmit
from torch_qmimo.solvers.steps.woodbury import mmse_beams

# A starved user's load stops here, relative to the sum of all loads, so that its inverse is finite.
MIN_LOAD = 1e-18


def wmmse_step(link: Link, direction: Direction) -> Tensor:
    """The next precoder, at any scale. The power constraint's multiplier is the sum of the weights."""
    signal, leakage = direction.reception
    interference = leakage + 1
    weights = spread_by_adcs(link, interference_price(signal, interference))
    scale = or_one(band_sum(weights))[:, None, None]
    loads = (weights / scale).clamp_min(MIN_LOAD)
    targets = (
        (1 - link.adc_distortion[:, None]) * diagonal(direction.streams) / (interference * scale * loads)
    )
    return mmse_beams(link, loads) * targets[..., None, :]


class _Iterate(NamedTuple):
    direction: Direction
    steps: Tensor


def iterate_wmmse(link: Link, tolerance: float, limit: int) -> Design:
    def step(link: Link, old: _Iterate) -> tuple[_Iterate, Tensor]:
        new = transmit(link, wmmse_step(link, old.direction))
        before, after = (user_rates(x.reception).sum(-1) for x in (old.direction, new))
        return _Iterate(new, old.steps + 1), after - before <= tolerance * after

    start = transmit(link, unit_columns(regularised_beams(link)))
    steps = torch.zeros_like(link.fixed_power, dtype=torch.long)
    last, converged = iterate(step, link, _Iterate(start, steps), limit)
    return Design(last.direction.v, last.steps, converged)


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
        return conclude(problem, iterate_wmmse(widened(problem.link), self.tolerance, self.max_iterations))
