"""The way from a user's tensors to a flat `Problem`, and from a precoder back to a `Solution`."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.goal import Goal
from torch_qmimo.model.inputs import as_channel, as_precoder
from torch_qmimo.model.link import Link, build_link, through_dacs, with_band, without_band
from torch_qmimo.model.objectives import evaluate
from torch_qmimo.model.outage import SAMPLES_AT_ONCE, delivered_rates
from torch_qmimo.model.precision import full_precision
from torch_qmimo.model.settings import (
    NOT_NEGATIVE,
    Rule,
    Setting,
    Value,
    as_setting,
    batch_shape,
    broadcast_batch,
    can_read,
    like,
)
from torch_qmimo.model.system import USERS, Field, System, system_batch
from torch_qmimo.model.tensors import band_mean, row_power, scale_power
from torch_qmimo.model.trees import map_tensors
from torch_qmimo.model.watts import budget_used
from torch_qmimo.solvers.batching import in_pieces
from torch_qmimo.solvers.solution import Solution

# Precoders stay this many roundings inside the budget, so that it holds however it is summed.
BUDGET_MARGIN = 8

REQUEST_FIELDS = {
    "min_sum_rate": Field(NOT_NEGATIVE),
    "min_user_rate": Field(NOT_NEGATIVE, USERS),
    "user_weights": Field(NOT_NEGATIVE, USERS),
    "max_antennas": Field(Rule("a whole number of at least 1", lambda x: (x >= 1) & (x % 1 == 0))),
}


class Request(NamedTuple):
    """A `Goal` as the user gives it."""

    min_sum_rate: Setting | None = None
    min_user_rate: Setting | None = None
    user_weights: Setting | None = None
    max_antennas: Setting | None = None
    outage: float | None = None
    least_power: bool = False

    def overridden(self, **values: Value | None) -> "Request":
        """With the values that are not None, and all of them checked."""
        settings: dict[str, Any] = {}
        for name, field in REQUEST_FIELDS.items():
            value = getattr(self, name) if values.get(name) is None else values[name]
            settings[name] = None if value is None else as_setting(name, value, field.rule)
        return self._replace(**settings)


NO_REQUEST = Request()


class Problem(NamedTuple):
    link: Link
    goal: Goal

    def with_kernels(self, kernels: Any) -> "Problem":
        return Problem(self.link._replace(kernels=kernels), self.goal)


class Design(NamedTuple):
    """What an algorithm hands back for a flat batch: `u = √α·w` and how the search went."""

    u: Tensor
    iterations: Tensor
    converged: Tensor


def without_iterations(u: Tensor) -> Design:
    """The design of a closed form."""
    count = torch.zeros(len(u), dtype=torch.long, device=u.device)
    return Design(u, count, torch.ones_like(count, dtype=torch.bool))


def problem_batch(system: System, h: Tensor, request: Request = NO_REQUEST) -> tuple[int, ...]:
    batch = system_batch(system, h)
    if request is NO_REQUEST:
        return batch
    settings = {
        name: (value, None if field.axis is None else h.shape[field.axis])
        for (name, field), value in zip(REQUEST_FIELDS.items(), request, strict=False)
        if value is not None
    }
    return batch_shape(batch, settings)


def flatten(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :])


def unflatten(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor.reshape((*batch, *tensor.shape[1:]))


def prepare(
    system: System, h: Tensor, request: Request, batch: tuple[int, ...], kernels: Any = None
) -> Problem:
    """The checked problem, with `batch` flattened into one axis."""

    def expanded(value: Setting | None, *last: int) -> Tensor | None:
        return None if value is None else like(value, h).expand((*batch, *last))

    users = h.shape[-2]
    weights = expanded(request.user_weights, users)
    if weights is not None and users:
        largest = weights.amax(-1, keepdim=True)
        if can_read(largest) and not (largest > 0).all():
            raise ValueError("user_weights must have a positive entry in every sample")
        weights = weights / largest
    goal = Goal(
        like(0.0 if request.min_sum_rate is None else request.min_sum_rate, h).expand(batch),
        expanded(request.min_user_rate, users),
        weights,
        expanded(request.max_antennas),
        request.outage,
        request.least_power,
    )
    problem = Problem(build_link(system, h, batch), goal).with_kernels(kernels)
    return problem if len(batch) == 1 else map_tensors(lambda x: flatten(x, batch), problem)


def thinned(problem: Problem, count: int) -> Problem:
    """On `count` subcarriers, one from each equal part of the band. Their uneven spacing misses no comb."""
    link = problem.link
    if link.subcarriers <= count:
        return problem
    parts = torch.arange(count + 1, device=link.gain.device)
    edges, golden = parts * link.subcarriers // count, (5**0.5 - 1) / 2
    chosen = edges[:-1] + ((0.5 + golden * parts[:-1]) % 1 * edges.diff()).long()
    return Problem(
        link._replace(gain=link.gain[:, chosen], distortion=link.distortion[:, chosen]), problem.goal
    )


def scale_rows(link: Link, u: Tensor, scale: Tensor) -> Tensor:
    """`u [B, S, N, K]` times `scale [B, N or 1]`. Torch takes several passes over `u` for the gradient."""
    if link.kernels is None or not u.requires_grad:
        return u * scale[:, None, :, None]
    return link.kernels.send(link.gain.detach(), u, scale, None, normalising=False).v


def conclude(problem: Problem, design: Design) -> Solution:
    """Scales a design down to the antennas' limits, if it exceeds one, and scores it."""
    link = problem.link
    u = design.u.to(link.gain.dtype)
    if link.antenna_limit is not None:
        u = scale_power(u, 1 / budget_used(link, band_mean(row_power(u))).clamp_min(1))
    margin = 1 - BUDGET_MARGIN * torch.finfo(u.dtype).eps
    w = scale_rows(link, u, margin * link.dac_gain.rsqrt())
    return _scored(problem, w, design.iterations, design.converged)._replace(w=w.contiguous())


def score(system: System, h: Tensor, w: Tensor, **floors: Value | None) -> Solution:
    """The `Solution` of anyone's precoder, as it is. `floors` are `min_sum_rate` and `min_user_rate`."""
    h = as_channel(h, system)
    w = with_band(system, as_precoder(w, h, system))
    request = NO_REQUEST.overridden(**floors)
    batch = broadcast_batch(problem_batch(system, h, request), w.shape[:-3], "w")
    w = flatten(w.expand(*batch, -1, -1, -1), batch)
    with full_precision(h):
        return restore(_scored(prepare(system, h, request, batch), *without_iterations(w)), system, batch)


def _scored(problem: Problem, w: Tensor, iterations: Tensor, converged: Tensor) -> Solution:
    found = evaluate(problem.link, w)
    check_result(found.energy_efficiency)
    if problem.goal.outage is None or not w.numel():
        met = problem.goal.met_by(found.rates)
    else:
        met = in_pieces(_met_often_enough, (problem, w), SAMPLES_AT_ONCE)
    feasible = found.within_budget & met
    return Solution(
        w, found.active, found.rates, found.power, found.energy_efficiency, iterations, converged, feasible
    )


def _met_often_enough(piece: tuple[Problem, Tensor]) -> Tensor:
    (link, goal), w = piece
    assert goal.outage is not None
    return (
        goal.met_by(delivered_rates(link, through_dacs(link, w), goal.outage)).float().mean(0)
        >= 1 - goal.outage
    )


def restore(solution: Solution, system: System, batch: tuple[int, ...]) -> Solution:
    """With the user's axes."""
    return Solution(*(unflatten(field, batch) for field in (without_band(system, solution.w), *solution[1:])))


def check_result(energy_efficiency: Tensor) -> None:
    if can_read(energy_efficiency) and not (finite := energy_efficiency.isfinite()).all():
        raise ValueError(
            f"sample {(~finite).nonzero()[0, 0].item()} overflowed {energy_efficiency.dtype}: its SNR, "
            "max_power·|h|²/noise_power, is hundreds of dB from 1. Check the units."
        )
