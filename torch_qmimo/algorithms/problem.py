"""A flat batch of problems, and the way from a precoder for it to a `Solution`."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import in_pieces
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.score import Score
from torch_qmimo.model.axes import along
from torch_qmimo.model.goal import Goal, meets
from torch_qmimo.model.link import Link, through_dacs
from torch_qmimo.model.objectives import Performance, evaluate
from torch_qmimo.model.outage import SAMPLES_AT_ONCE, delivered_rates
from torch_qmimo.model.rates import carried_rates
from torch_qmimo.model.settings import Check, can_read, require
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.tensors import band_mean, row_power, scale_power

# Precoders stay this many roundings inside the budget, so that it holds however it is summed.
BUDGET_MARGIN = 8


class Problem(NamedTuple):
    link: Link
    goal: Goal


class Design(NamedTuple):
    """What an algorithm hands back for a flat batch: `u = √α·w` and how the search went."""

    u: Tensor
    iterations: Tensor
    converged: Tensor


def without_iterations(u: Tensor) -> Design:
    """The design of a closed form."""
    count = torch.zeros(len(u), dtype=torch.long, device=u.device)
    return Design(u, count, torch.ones_like(count, dtype=torch.bool))


def attainable(problem: Problem) -> Problem:
    """With floors no higher than the code's caps. Design for this, and evaluate with the original."""
    link, goal = problem
    if link.code is None:
        return problem
    caps, floors = link.code.max_rate, goal.min_user_rate
    goal = goal._replace(
        min_sum_rate=torch.minimum(goal.min_sum_rate, caps.sum(-1)),
        min_user_rate=None if floors is None else torch.minimum(floors, caps),
    )
    return Problem(link, goal)


def off_unless_it_pays(problem: Problem, u: Tensor, score: Score) -> Tensor:
    """`u`, or zero where there is no floor and its `score` is no better than with every antenna off."""
    link, goal = problem
    if goal.least_power:
        return u.where(goal.has_floor()[:, None, None, None], 0)
    if goal.watt_price is None:
        return u
    pays = score.objective > -goal.watt_price * link.fixed_power
    return u.where((goal.has_floor() | pays)[:, None, None, None], 0)


def subsampled(problem: Problem, count: int) -> Problem:
    """On `count` subcarriers, one from each equal part of the band. Their uneven spacing misses no comb."""
    link = problem.link
    if link.subcarriers <= count:
        return problem
    parts = torch.arange(count + 1, device=link.channel.device)
    edges, golden = parts * link.subcarriers // count, (5**0.5 - 1) / 2
    chosen = edges[:-1] + ((0.5 + golden * parts[:-1]) % 1 * edges.diff()).long()
    return along("S", lambda x, place: x.index_select(place, chosen), problem)


def narrowed(problem: Problem, users: Tensor, antennas: Tensor | None = None) -> Problem:
    """All but these `users [B, K]` and `antennas [B, N]` lose their channel, so they get no power."""
    link, kept = problem.link, users[:, None, :, None]
    kept = kept if antennas is None else kept & antennas[:, None, None]
    return Problem(
        link._replace(channel=link.channel * kept, distortion=link.distortion * kept), problem.goal
    )


@replaceable
def scale_rows(link: Link, u: Tensor, scale: Tensor) -> Tensor:
    """`u [B, S, N, K]` times `scale [B, N or 1]`."""
    return u * scale[:, None, :, None]


@replaceable
def true_performance(link: Link, w: Tensor) -> Performance:
    return evaluate(link, w)


def project_and_evaluate(problem: Problem, design: Design) -> Solution:
    """Scales a design down to the antennas' limits, if it exceeds one, and scores it."""
    link = problem.link
    u = design.u.to(link.channel.dtype)
    if link.limits.any_local:
        u = scale_power(u, 1 / link.limits.usage(band_mean(row_power(u))).clamp_min(1))
    margin = 1 - BUDGET_MARGIN * torch.finfo(u.dtype).eps
    w = scale_rows(link, u, margin * link.dac_gain.rsqrt())
    return scored(problem, w, design.iterations, design.converged)._replace(w=w.contiguous())


def scored(problem: Problem, w: Tensor, iterations: Tensor, converged: Tensor) -> Solution:
    """The `Solution` of `w` as it is."""
    found = true_performance(problem.link, w)
    check_result(found.energy_efficiency, *_floors_within_caps(problem))
    if problem.goal.outage is None or not w.numel():
        met = problem.goal.met_by(found.rates)
    else:
        met = in_pieces(_met_often_enough, (problem, w), SAMPLES_AT_ONCE)
    feasible = found.within_budget & met
    return Solution(
        w, found.active, found.rates, found.power, found.energy_efficiency, iterations, converged, feasible
    )


def _floors_within_caps(problem: Problem) -> Iterator[Check]:
    """These only warn."""
    code, goal = problem.link.code, problem.goal
    if code is None:
        return
    for name, floor, cause, cap in (
        ("min_user_rate", goal.min_user_rate, "the code's max_rate", code.max_rate),
        ("min_sum_rate", goal.min_sum_rate, "the sum of the code's max_rate", code.max_rate.sum(-1)),
    ):
        if floor is not None and can_read(possible := meets(cap, floor)):
            warning = f"{name} is above {cause}, so no precoder is feasible there"
            yield Check(possible.all(), partial(warnings.warn, warning, stacklevel=1))


def _met_often_enough(piece: tuple[Problem, Tensor]) -> Tensor:
    (link, goal), w = piece
    assert goal.outage is not None
    rates = carried_rates(link.code, delivered_rates(link, through_dacs(link, w), goal.outage))
    return goal.met_by(rates).float().mean(0) >= 1 - goal.outage


def check_result(energy_efficiency: Tensor, *others: Check) -> None:
    def fault() -> str:
        sample = (~energy_efficiency.isfinite()).nonzero()[0, 0].item()
        return (
            f"sample {sample} overflowed {energy_efficiency.dtype}: its SNR, max_power·|h|²/noise_power, is "
            "hundreds of dB from 1. Check the units."
        )

    require(Check(not can_read(energy_efficiency) or energy_efficiency.isfinite().all(), fault), *others)
