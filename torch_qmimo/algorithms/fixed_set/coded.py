"""Power control under a code's cut-off and cap.

`allocate` knows neither, but it can hold a user on a floor. So it runs freely first, and then again for as
long as some user's rate is not on offer:

- Users past their caps are held there, which frees power for the others.
- Otherwise the weakest user below the cut-off is either muted or given the cut-off as a floor, whichever
  scores higher.

Nothing is remembered between calls, so a user leaves its cap, or comes back, as soon as that pays.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate, redo_where, repeated, steps_for
from torch_qmimo.algorithms.fixed_set.allocation import Held, allocate
from torch_qmimo.algorithms.score import Score, Status, score_of
from torch_qmimo.algorithms.steps.uplink import Coupling, uplink_rates
from torch_qmimo.model.goal import FLOOR_TOLERANCE, Goal
from torch_qmimo.model.link import Coding
from torch_qmimo.model.rates import carried_rates, coded_for, coded_slope, offered_rates
from torch_qmimo.model.trees import map_tensors
from torch_qmimo.model.watts import PowerCurve

# A user that slips below the cut-off loses all its bits, so designs stay this share above it.
CUT_OFF_MARGIN = 1e-3
# A user with less than this share of the cut-off takes no power worth moving.
IDLE = 1e-3
# Caps may add up to exactly the sum floor, but for rounding.
ROUNDING = FLOOR_TOLERANCE / 2


class _Task(NamedTuple):
    coupling: Coupling
    dual_powers: Tensor
    power: PowerCurve
    goal: Goal
    code: Coding


class _Choice(NamedTuple):
    floors: Tensor  # [B, K]
    held: Tensor  # [B, K]: users who get their floor and no more. On a floor of 0 they are muted.
    dual_powers: Tensor
    rates: Tensor  # before the cut-off and the cap
    score: Score  # as if there were no cut-off


def with_gap(code: Coding | None, coupling: Coupling) -> Coupling:
    """The coupling of a narrow band whose rates are the `coded_rates` of this one's."""
    return (
        coupling
        if code is None
        else Coupling(coupling.signal / code.gap, coupling.interference, code.efficiency)
    )


def next_bit(code: Coding | None, rates: Tensor, levels: Tensor) -> Tensor:
    """The power for one more carried bit/s/Hz, from Shannon `rates` and their `levels`, or else infinity."""
    if code is None:
        return levels
    carried = carried_rates(code, rates)
    can_rise = (carried > 0) & (carried * (1 + CUT_OFF_MARGIN) < code.max_rate)
    return (levels.where(can_rise, 0) / coded_slope(code, rates)).where(can_rise, torch.inf)


def allocate_carried(
    coupling: Coupling, dual_powers: Tensor, power: PowerCurve, goal: Goal, code: Coding | None
) -> tuple[Tensor, Score]:
    """`allocate`, for a coupling that gives `coded_rates`."""
    if code is None:
        return allocate(coupling, dual_powers, power, goal)
    task = _Task(
        coupling, dual_powers, power, goal, code._replace(min_rate=code.min_rate * (1 + CUT_OFF_MARGIN))
    )
    floors = goal.min_user_rate
    floors = None if floors is None else coded_for(task.code, floors).where(coupling.signal > 0, 0)
    found = _solve(task, floors, code.max_rate <= 0)

    def mend(task: _Task, choice: _Choice) -> _Choice:
        return iterate(_mend, task, choice, steps_for(2 * dual_powers.shape[-1], fixed=3))[0]

    found = redo_where(_needs_mending(task, found), mend, task, found)
    score = score_of(goal, offered_rates(code, found.rates), power.watts(found.dual_powers.sum(-1)), ROUNDING)
    # Where the users' floors are out of reach, the share that is reached still guides the search.
    return found.dual_powers, choose(found.score.status == Status.USER_FLOOR_MISSED, found.score, score)


def _solve(task: _Task, floors: Tensor | None, held: Tensor) -> _Choice:
    coupling, dual_powers, power, goal, code = task
    dual_powers, _ = allocate(
        coupling, dual_powers, power, goal._replace(min_user_rate=floors), Held(held, code.max_rate)
    )
    rates = uplink_rates(coupling, dual_powers)
    floors = torch.zeros_like(rates) if floors is None else floors
    # Only a user who misses its floor keeps a rate past its cap, since that floor is the cut-off.
    short = rates < floors
    counted, floors_counted = (x.where(short, x.minimum(code.max_rate)) for x in (rates, floors))
    score = score_of(
        goal._replace(min_user_rate=floors_counted), counted, power.watts(dual_powers.sum(-1)), ROUNDING
    )
    return _Choice(floors, held, dual_powers, rates, score)


def _faults(task: _Task, choice: _Choice) -> tuple[Tensor, Tensor]:
    """The users who are past their caps, and those who may be better off muted."""
    code, free = task.code, ~choice.held
    # A cap below the cut-off may not repay the cut-off's power.
    short = (choice.rates < code.min_rate) | (code.max_rate < code.min_rate)
    short = free & (choice.floors == 0) & short & (choice.rates > IDLE * code.min_rate)
    return free & ~short & (choice.rates > code.max_rate), short


def _needs_mending(task: _Task, choice: _Choice) -> Tensor:
    over, short = _faults(task, choice)
    return (over | short).any(-1) & (choice.score.status != Status.USER_FLOOR_MISSED)


def _mend(task: _Task, choice: _Choice) -> tuple[_Choice, Tensor]:
    code, (over, short) = task.code, _faults(task, choice)
    users = torch.arange(over.shape[-1], device=over.device)
    weakest = users == choice.rates.masked_fill(~short, torch.inf).argmin(-1, keepdim=True)
    weakest = weakest & short & ~over.any(-1, keepdim=True)
    floors, held = torch.where(over, code.max_rate.maximum(code.min_rate), choice.floors), choice.held | over

    # Side by side: first with that user muted, and then with it raised to the cut-off.
    floors = torch.cat([floors, torch.where(weakest, code.min_rate, floors)])
    held = torch.cat([held | weakest, held | (weakest & (code.max_rate <= code.min_rate))])
    both = _solve(repeated(task, 2), floors, held)
    muted, raised = (map_tensors(lambda x, i=i: x.unflatten(0, (2, -1))[i], both) for i in range(2))
    new = choose(raised.score.beats(muted.score), raised, muted)
    return new, ~_needs_mending(task, new)
