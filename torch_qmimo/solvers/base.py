"""What all solvers share: the result, and the way from a user's tensors to a flat batch and back."""

import math
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from torch_qmimo.model.link import Link, build_link
from torch_qmimo.model.objectives import evaluate
from torch_qmimo.model.settings import (
    NOT_NEGATIVE,
    Setting,
    Value,
    as_channel,
    as_setting,
    batch_shape,
    can_read,
    like,
    without_autocast,
)
from torch_qmimo.model.system import System, SystemModule, system_batch
from torch_qmimo.model.tensors import or_one

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SERVED_RATE = 0.1
# Precoders stay this many roundings inside the budget, so that it holds however it is summed.
BUDGET_MARGIN = 8
# A rate this close to its floor, relatively, meets it.
FLOOR_TOLERANCE = 1e-5
# Solvers aim this far above a floor, so that rounding and an unfinished search still meet it.
FLOOR_MARGIN = 5e-5


class Solution(NamedTuple):
    """A solver's result. Every figure is per sample and comes from the true objective."""

    w: Tensor  # [..., N, K]
    active: Tensor  # [..., N]: the antennas that are on
    rates: Tensor  # [..., K], bit/s/Hz
    power: Tensor  # watts consumed
    energy_efficiency: Tensor  # bit/J/Hz
    iterations: Tensor
    converged: Tensor  # false where an iteration limit stopped the solver
    feasible: Tensor  # false where a rate floor is missed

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


class Design(NamedTuple):
    """What an algorithm hands back for a flat batch: `u = √α·w` and how the search went."""

    u: Tensor
    iterations: Tensor
    converged: Tensor


class Floors(NamedTuple):
    """Rate floors for a flat batch; 0 where there is none."""

    sum_rate: Tensor  # [B]
    user_rate: Tensor  # [B, K]


class Problem(NamedTuple):
    link: Link
    floors: Floors


def without_iterations(u: Tensor) -> Design:
    """The design of a closed form."""
    count = torch.zeros(len(u), dtype=torch.long, device=u.device)
    return Design(u, count, torch.ones_like(count, dtype=torch.bool))


def choose_floor(name: str, override: Value | None, own: Setting | None) -> Setting | None:
    floor = own if override is None else override
    return None if floor is None else as_setting(name, floor, NOT_NEGATIVE)


def problem_batch(
    system: System, h: Tensor, min_sum_rate: Setting | None = None, min_user_rate: Setting | None = None
) -> tuple[int, ...]:
    floors = {"min_sum_rate": (min_sum_rate, None), "min_user_rate": (min_user_rate, h.shape[-2])}
    return batch_shape(system_batch(system, h), floors)


def flatten(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :])


def unflatten(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor.reshape((*batch, *tensor.shape[1:]))


def flat_link(system: System, h: Tensor, batch: tuple[int, ...]) -> Link:
    return Link(*(flatten(field, batch) for field in build_link(system, h, batch)))


def prepare(
    system: System, h: Tensor, min_sum_rate: Setting | None = None, min_user_rate: Setting | None = None
) -> tuple[Problem, tuple[int, ...]]:
    """The checked problem with one batch axis, and the batch axes that it had."""
    batch = problem_batch(system, h, min_sum_rate, min_user_rate)
    sum_rate = like(0.0 if min_sum_rate is None else min_sum_rate, h).expand(batch)
    user_rate = like(0.0 if min_user_rate is None else min_user_rate, h).expand(*batch, h.shape[-2])
    floors = Floors(flatten(sum_rate, batch), flatten(user_rate, batch))
    return Problem(flat_link(system, h, batch), floors), batch


def conclude(problem: Problem, design: Design) -> Solution:
    """Scores a design with the true objective."""
    link, floors = problem
    margin = 1 - BUDGET_MARGIN * torch.finfo(link.gain.dtype).eps
    w = (design.u.to(link.gain.dtype) * (margin * link.dac_gain.rsqrt())[..., None]).contiguous()
    active, rates, power, energy_efficiency = evaluate(link, w)
    check_result(energy_efficiency)
    feasible = meets(rates.sum(-1), floors.sum_rate) & meets(rates, floors.user_rate).all(-1)
    return Solution(w, active, rates, power, energy_efficiency, design.iterations, design.converged, feasible)


def check_result(energy_efficiency: Tensor) -> None:
    if can_read(energy_efficiency) and not (finite := energy_efficiency.isfinite()).all():
        raise ValueError(
            f"sample {(~finite).nonzero()[0, 0].item()} overflowed {energy_efficiency.dtype}: its SNR, "
            "max_power·|h|²/noise_power, is hundreds of dB from 1. Check the units."
        )


def meets(rate: Tensor, floor: Tensor) -> Tensor:
    return rate >= floor * (1 - FLOOR_TOLERANCE)


def floor_score(rate: Tensor, power: Tensor, floor: Tensor) -> Tensor:
    """Ranks candidates: the EE where `floor` is met, and elsewhere the share of it that is, minus 1."""
    return torch.where(rate >= floor, rate / or_one(power), rate / or_one(floor) - 1)


def uncompiled(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes `torch.compile` run the method as it is: loops that stop on values cannot be one graph.

    Unlike `torch.compiler.disable` as a decorator, this does not load the compiler at import.
    """

    @wraps(method)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (torch.compiler.disable(method) if torch.compiler.is_compiling() else method)(*args, **kwargs)

    return wrapper


class Solver(SystemModule):
    """`Solver(system, **options)(h)` gives a `Solution`. `system=` in the call overrides the solver's own."""

    @uncompiled
    def forward(self, h: Tensor, *, system: System | None = None) -> Solution:
        return self._solve_in_torch(self._system(system), as_channel(h))

    def _solve_in_torch(
        self,
        system: System,
        h: Tensor,
        min_sum_rate: Setting | None = None,
        min_user_rate: Setting | None = None,
    ) -> Solution:
        with without_autocast(h):
            problem, batch = prepare(system, h, min_sum_rate, min_user_rate)
            if problem.link.gain.numel():
                solution = self._solve(problem)
            else:
                solution = conclude(problem, without_iterations(problem.link.gain.mT))
        return Solution(*(unflatten(field, batch) for field in solution))

    def _solve(self, problem: Problem) -> Solution:
        raise NotImplementedError
