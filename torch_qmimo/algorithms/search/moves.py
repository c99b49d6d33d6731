"""The moves of the local search: a change of users, then a chain of greedy flips of groups of antennas.

A group's *marginal cost* is its watts over the value of the rate that it adds. "+" switches on the group with
the lowest, and "−" switches off the one with the highest. Each flip sees those before it (`steps/flips.py`).
These estimates only propose: a move is judged by the true objective, after steps of power control.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import redo_where
from torch_qmimo.algorithms.fixed_set.active_points import refine_on_active_points
from torch_qmimo.algorithms.fixed_set.allocation import keep_alive
from torch_qmimo.algorithms.fixed_set.candidate import FLAT_LEVEL, Candidate, served_users
from torch_qmimo.algorithms.fixed_set.power_costs import hidden_cost
from torch_qmimo.algorithms.fixed_set.refine import Refinement
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.steps.flips import Uplink, flipped, rate_changes, sinr_per_power, solved_uplink
from torch_qmimo.algorithms.steps.uplink import downlink_powers, mmse_coupling, power_per_rate, uplink_rates
from torch_qmimo.algorithms.steps.user_order import required_users, weights_of
from torch_qmimo.model.goal import ON_FLOOR
from torch_qmimo.model.points import first_of_point, point_any
from torch_qmimo.model.rates import LN2, carried_rates, sinr_for
from torch_qmimo.model.tensors import band_mean, band_sum, row_power
from torch_qmimo.model.watts import switching_power

# A user who is left with less than this share of its SINR counts as having that much.
LEAST_SINR_SHARE = 1e-9
# Added to a group's watts and to its value, so that free and useless groups have an order too.
TINY = 1e-30
FEW_SUBCARRIERS = 4


class Move(NamedTuple):
    adds_user: bool
    drops_user: bool
    flips: tuple[int, ...]


def _signs(flips: str) -> tuple[int, ...]:
    return tuple({"+": 1, "-": -1, " ": 0}[x] for x in flips)


MOVES = (
    Move(False, False, _signs("+-+-")),
    Move(False, False, _signs("-+-")),
    Move(False, False, _signs("++-")),
    Move(False, True, _signs("-+-+-")),
    Move(True, False, _signs("++-+-")),
    Move(True, True, _signs("+-+-")),
)
# These take turns. None may flip a group twice, so each leaves the local optimum.
NON_IMPROVING = tuple(map(_signs, ("+-+-+-", "--++  ", "+++---", "-+    ")))


class Origin(NamedTuple):
    """The candidate that a move starts from, as the flips see it."""

    uplink: Uplink
    groups: Tensor | None  # [B, N]: the access points, or None for single antennas
    movable: Tensor  # [B, N]: one antenna of each group that may be flipped
    counts_watts: Tensor  # [B]: while a floor is missed, only the rates count
    marginal_power: Tensor | None  # [B, K]: for a user's next bit; None where it is the same for all
    pinned: Tensor | None  # [B, K]: users who must be given back any rate that they lose
    hidden_cost: Tensor | None  # [B, N]: as in `power_costs.py`


def origin_of(problem: Problem, candidate: Candidate, whole_points: bool) -> Origin:
    (link, goal), downlink = problem, candidate.downlink
    groups, costs = link.points if whole_points else None, None
    movable, marginal, pinned, hidden = first_of_point(groups, candidate.active), None, None, None
    if groups is None and link.points is not None:
        # An antenna that costs nothing once its point is on comes and goes with it.
        free = (link.antenna_power == 0) & (link.amplifiers is None)
        movable = ~free | (room_for_antennas(problem, torch.ones_like(free)) < 0)[:, None]
    if downlink is not None and downlink.costs is not None:
        costs = downlink.costs.total
        hidden = hidden_cost(link, candidate.active, band_mean(row_power(downlink.u)), downlink.costs, groups)
    # Otherwise water-filling has made the next bit equally dear for all.
    if goal.min_user_rate is not None or goal.user_weights is not None or link.code is not None:
        marginal, rates = _marginal_powers(problem, candidate)
        carried = carried_rates(link.code, rates)
        pinned = carried < ON_FLOOR * (0 if goal.min_user_rate is None else goal.min_user_rate)
        if link.code is not None:
            pinned = (
                pinned | (carried < ON_FLOOR * link.code.min_rate) | (ON_FLOOR * carried > link.code.max_rate)
            )
        pinned = pinned & served_users(problem, candidate.dual_powers)
    uplink = solved_uplink(link, candidate.active, candidate.dual_powers, costs)
    return Origin(uplink, groups, movable, candidate.score.feasible, marginal, pinned, hidden)


def _marginal_powers(problem: Problem, candidate: Candidate) -> tuple[Tensor, Tensor]:
    """With the Shannon rates. A user who joins counts no more than those who are served."""
    if candidate.downlink is None:
        coupling = mmse_coupling(problem.link, candidate.active, dual_powers := candidate.dual_powers[:, 0])
        levels, rates = (
            power_per_rate(coupling, dual_powers, downlink_powers(coupling, dual_powers)),
            uplink_rates(coupling, dual_powers),
        )
    else:
        levels, rates = candidate.downlink.levels, candidate.downlink.rates
    levels = levels.nan_to_num(posinf=0)
    return levels.minimum(
        (levels * served_users(problem, candidate.dual_powers)).amax(-1, keepdim=True)
    ), rates


def flip(
    problem: Problem,
    origin: Origin,
    uplink: Uplink,
    adding: Tensor,
    allowed: Tensor,
    rank: Tensor | None = None,
) -> tuple[Uplink, Tensor]:
    """Adds the best of the `allowed` groups where `adding [B]`, or else drops the worst, and marks it."""
    link, groups = problem.link, origin.groups
    on, change = point_any(groups, uplink.active), rate_changes(link, uplink, groups)
    if origin.pinned is not None and origin.marginal_power is not None:
        pinned = origin.pinned & served_users(problem, uplink.dual_powers)
        change = (
            _made_up(origin.uplink, uplink, change).where(pinned[..., None], change)
            * origin.marginal_power[..., None]
        )
    watts = switching_power(link, uplink.active, groups)
    watts = watts if origin.hidden_cost is None else watts + origin.hidden_cost
    cost = (watts.where(origin.counts_watts[:, None], 1) + TINY) / (change.sum(1).abs() + TINY)
    several = groups_on(groups, uplink.active) > 1
    allowed = allowed & origin.movable & (on != adding[:, None]) & (adding | several)[:, None]
    chosen = highest(cost.where(on, -cost), allowed, rank)
    return flipped(link, uplink, chosen, groups), chosen


def _made_up(origin: Uplink, now: Uplink, change: Tensor) -> Tensor:
    """`change [B, K, N]` of rates that must be restored, in the bits that this power buys at the origin.

    That power is in proportion to the SINR that such a user had, over the one that it is left with.
    """
    had, has = (band_mean(-x.error.log2())[..., None] for x in (origin, now))
    wanted = sinr_for(had)
    before, after = (
        wanted / sinr_for(x).maximum(LEAST_SINR_SHARE * wanted + TINY) for x in (has, has + change)
    )
    return (before - after) * wanted / ((1 + wanted) * LN2)


def with_other_users(
    problem: Problem, uplink: Uplink, adds: Tensor, drops: Tensor, rank: Tensor
) -> tuple[Uplink, Tensor]:
    """A user joins where `adds [B, 1]`, and one leaves where `drops`. Marks the first, who has this `rank`.

    A rank above 0 differs in two ways. Where the users fill the antennas, a newcomer could not be judged
    beside them, so one leaves first. And on a band of few subcarriers, each of which may want users of its
    own, just one subcarrier changes.
    """
    subcarriers, band = (
        problem.link.subcarriers,
        torch.ones_like(uplink.dual_powers[..., :1], dtype=torch.bool),
    )
    later = (rank > 0)[:, None]
    if 1 < subcarriers <= FEW_SUBCARRIERS:
        one = torch.arange(subcarriers, device=rank.device) == (rank // 2 % subcarriers)[:, None]
        band, rank = (one | ~later)[..., None], rank // (2 * subcarriers)
    served = served_users(problem, uplink.dual_powers * band).sum(-1, keepdim=True)
    joins = adds & ~(drops & later & (served >= uplink.active.sum(-1, keepdim=True)) & (served > 1))
    uplink, first = _with_other_user(problem, uplink, joins, adds | drops, band, rank)
    swaps = adds & drops & first.any(-1, keepdim=True)

    def second(context: tuple[Problem, Tensor, Tensor, Tensor], uplink: Uplink) -> Uplink:
        problem, joins, allowed, band = context
        return _with_other_user(problem, uplink, joins, allowed, band)[0]

    return redo_where(swaps[:, 0], second, (problem, ~joins, ~first, band), uplink), first


def _with_other_user(
    problem: Problem, uplink: Uplink, joins: Tensor, allowed: Tensor, band: Tensor, rank: Tensor | None = None
) -> tuple[Uplink, Tensor]:
    """Gives a typical power to the silent user who would gain most, or silences the one who gains least."""
    link, dual_powers = problem.link, uplink.dual_powers
    served = served_users(problem, dual_powers * band)
    count = served.sum(-1, keepdim=True).clamp_min(1)
    typical = (band_sum(dual_powers)[:, None] / count)[:, None]
    sinr = sinr_per_power(link, uplink) * band * typical.where(joins[..., None], dual_powers)
    value = weights_of(problem) * band_mean(sinr.log1p())
    able = (~served & (value > 0)).where(joins, served & ~required_users(problem) & (count > 1))
    chosen = highest(value.where(joins, -value), able & allowed, rank)
    dual_powers = keep_alive(dual_powers.where(~(chosen[:, None] & band), typical * joins[..., None]))
    return solved_uplink(link, uplink.active, dual_powers, uplink.costs), chosen


def refined(
    problem: Problem, how: Refinement, start: Candidate, active: Tensor, dual_powers: Tensor, needed: Tensor
) -> Candidate:
    """The result of a proposal, which has `start` to beat. It stays unscored where it is not `needed`."""
    new = start._replace(active=active, dual_powers=dual_powers, steps=torch.zeros_like(start.steps))
    if start.downlink is not None and dual_powers is not start.dual_powers:
        # A user who has joined or left starts from its new dual power, spread over the whole band.
        same = served_users(problem, dual_powers) == served_users(problem, start.dual_powers)
        powers, levels = start.downlink.powers.where(same, band_mean(dual_powers)), start.downlink.levels
        new = new._replace(
            downlink=start.downlink._replace(powers=powers, levels=levels.where(same, FLAT_LEVEL))
        )
    new = redo_where(needed, partial(refine_on_active_points, how=how), problem, new)
    return new._replace(score=new.score.where(needed))


def groups_on(groups: Tensor | None, active: Tensor) -> Tensor:
    return (active if groups is None else point_any(groups, active) & first_of_point(groups, active)).sum(-1)


def within_cap(problem: Problem, candidate: Candidate) -> Candidate:
    if problem.goal.max_antennas is None:
        return candidate
    return candidate._replace(score=candidate.score.where(room_for_antennas(problem, candidate.active) >= 0))


def highest(values: Tensor, among: Tensor, rank: Tensor | None = None) -> Tensor:
    """Marks the highest of `values [B, M]` where `among` holds, or that of `rank [B]`, counted round."""
    values = values.masked_fill(~among, -torch.inf)
    if rank is None:
        best = values.argmax(-1, keepdim=True)
    else:
        best = values.argsort(descending=True, stable=True).gather(
            -1, (rank % among.sum(-1).clamp_min(1))[:, None]
        )
    return among & (torch.arange(values.shape[-1], device=values.device) == best)


def room_for_antennas(problem: Problem, active: Tensor) -> Tensor:
    """How many more may be on under `max_antennas`. It is negative where too many are."""
    antennas, cap = active.shape[-1], problem.goal.max_antennas
    return (antennas if cap is None else cap.clamp_max(antennas).long()) - active.sum(-1)
