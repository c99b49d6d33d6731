"""Iterated local search over the antennas and the users. The solvers and the layer share it.

1. Greedy backward elimination drops a quarter of the groups at a time, and half as many after each failure.
   While a floor is missed, it is forward selection instead.
2. A round tries each of `MOVES` in turn, and keeps those that improve.
3. After a round that found nothing, several trials leave the local optimum, each by another non-improving
   move, and each gets a round of its own. The search ends when none comes back with a better result.

The fewer groups are on, the more each one matters, so the more trials there are. Where access points draw
watts, whole points move first, and then single antennas. The best candidate is never given up, and so neither
are the floors once they are met.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate, largest, redo_where, repeated, side_by_side, take
from torch_qmimo.algorithms.fixed_set.candidate import Candidate, served_users, unscored
from torch_qmimo.algorithms.fixed_set.refine import Refinement
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.score import best_of, better_of
from torch_qmimo.algorithms.search.moves import (
    FEW_SUBCARRIERS,
    MOVES,
    NON_IMPROVING,
    Move,
    Origin,
    flip,
    groups_on,
    origin_of,
    refined,
    room_for_antennas,
    with_other_users,
    within_cap,
)
from torch_qmimo.algorithms.steps.user_order import required_users
from torch_qmimo.model.points import point_any
from torch_qmimo.model.tensors import constant

ELIMINATED_SHARE = 0.25
# A move must gain the first of these shares, which rounding does not. A round must gain the second to go on.
MIN_IMPROVEMENT, PROGRESS = 1e-4, 1e-3
MIN_GROUPS_COUNTED = 4
# Where a step needs the precoder, it is dear, and the moves of antennas and those of users each share theirs.
IN_TURN, SIDE_BY_SIDE = tuple((move,) for move in MOVES), (MOVES[:3], MOVES[3:])


class Budget(NamedTuple):
    eliminations: int  # the most steps of the first part
    rounds: int
    breadth: int  # the trials at a local optimum, times the groups that are on
    refinement: Refinement  # of each proposal


@replaceable
def local_search(problem: Problem, start: Candidate, budget: Budget) -> tuple[Candidate, Tensor]:
    """From a scored `start`, which may exceed `max_antennas`. Also says where it ended by itself."""
    link, goal = problem
    if link.points is None:
        return _search(False, budget, problem, start)
    # Points are compared with all their antennas on, and `max_antennas` is left to the single antennas.
    uncapped, whole = Problem(link, goal._replace(max_antennas=None)), point_any(link.points, start.active)
    filled = (whole != start.active).any(-1)
    new = refined(
        uncapped, budget.refinement._replace(gives_up=False), start, whole, start.dual_powers, filled
    )
    # A wrong point costs far more than a wrong antenna, so points get twice the trials.
    broader = budget._replace(breadth=2 * budget.breadth)
    found = _search(
        True, broader, uncapped, choose(filled, new._replace(steps=start.steps + new.steps), start)
    )[0]
    same_points = (found.active == whole).all(-1)
    found, ended = _search(
        False, budget, problem, choose(same_points, start._replace(steps=found.steps), found)
    )
    return better_of(within_cap(problem, start._replace(steps=start.steps * 0)), found), ended


def _search(whole: bool, budget: Budget, problem: Problem, best: Candidate) -> tuple[Candidate, Tensor]:
    count, step = torch.zeros_like(best.steps), partial(_eliminate, whole, budget.refinement)
    best = within_cap(
        problem, iterate(step, problem, (best, count + best.active.shape[-1]), budget.eliminations)[0][0]
    )
    if not budget.rounds:
        return best, count == 0
    (best, _), ended = iterate(partial(_step, whole, budget), problem, (best, count > 0), budget.rounds)
    return best, ended


def _eliminate(
    whole: bool, how: Refinement, problem: Problem, state: tuple[Candidate, Tensor]
) -> tuple[tuple[Candidate, Tensor], Tensor]:
    best, most = state
    origin, room = origin_of(problem, best, whole), room_for_antennas(problem, best.active)
    uplink, adding = origin.uplink, ~best.score.feasible & (room >= 0)
    count = (groups_on(origin.groups, best.active) * ELIMINATED_SHARE).long().minimum(most).clamp_min(1)
    count = count.where(~adding & (room >= 0), count.minimum(room.abs()))
    for index in range(largest(count, max(1, int(best.active.shape[-1] * ELIMINATED_SHARE)))):
        uplink = flip(problem, origin, uplink, adding, (index < count)[:, None])[0]
    rival = best._replace(score=best.score.where(room >= 0))
    new = refined(
        problem, how, rival, uplink.active, best.dual_powers, (uplink.active != best.active).any(-1)
    )
    won = new.score.beats(best.score) | (room < 0)
    best = choose(won, new, best)._replace(steps=best.steps + new.steps)
    return (best, most.where(won, count // 2)), ~won & (count <= 1)


def _step(
    whole: bool, budget: Budget, problem: Problem, state: tuple[Candidate, Tensor]
) -> tuple[tuple[Candidate, Tensor], Tensor]:
    """One round from the best candidate, or where that is `stuck`, one from each trial."""
    (best, stuck), groups = state, problem.link.points if whole else None
    shape = problem.link.channel.shape
    counted = groups_on(groups, best.active).clamp_min(MIN_GROUPS_COUNTED)
    trials = (-(-budget.breadth // counted)).clamp_max(max(shape[-2:]) * shape[1]).where(stuck, 1)
    numbers = torch.arange(
        largest(trials, max(1, -(-budget.breadth // MIN_GROUPS_COUNTED))), device=stuck.device
    )[:, None]

    def tried(context: tuple[Tensor, Tensor], start: Candidate) -> Candidate:
        samples, number = context
        part, start = take(problem, samples), start._replace(score=take(best.score, samples))
        start = redo_where(
            number > 0, partial(_non_improving_move, whole, budget.refinement), (part, number), start
        )
        return _round(whole, budget.refinement, part, start, number)

    def some(numbers: Tensor) -> Candidate:
        samples = torch.arange(len(stuck), device=stuck.device).repeat(len(numbers))
        context = samples, ((numbers + 1) * stuck).flatten()
        return redo_where((numbers < trials).flatten(), tried, context, take(unscored(best), samples))

    new = best_of(side_by_side(some, numbers, problem.link.channel.numel()), len(numbers))
    failed = ~new.score.beats(best.score.scaled(1 + PROGRESS))
    if best.downlink is not None:
        # Further steps on the same sets gain too, while the multipliers settle.
        same_users = _schedule(problem, new) == _schedule(problem, best)
        failed = failed | ((new.active == best.active).all(-1) & same_users.all(-1))
    best = choose(new.score.beats(best.score.scaled(1 + MIN_IMPROVEMENT)), new, best)._replace(
        steps=best.steps + new.steps
    )
    return (best, failed), failed & (stuck | (budget.breadth == 0))


def _schedule(problem: Problem, candidate: Candidate) -> Tensor:
    """Who is served, on each subcarrier if there are few."""
    parts = candidate.dual_powers.split(
        1 if problem.link.subcarriers <= FEW_SUBCARRIERS else problem.link.subcarriers, 1
    )
    return torch.cat([served_users(problem, x) for x in parts], -1)


def _non_improving_move(
    whole: bool, how: Refinement, context: tuple[Problem, Tensor], best: Candidate
) -> Candidate:
    """Each trial takes the next of `NON_IMPROVING`, and after each lap, less promising groups."""
    (problem, number), laps = context, len(NON_IMPROVING)
    origin, moved = origin_of(problem, best, whole), torch.zeros_like(best.active)
    uplink, signs = origin.uplink, constant(NON_IMPROVING, number)[(number - 1) % laps]
    # With every antenna on, one that would begin with "+" is left out, so that the trial moves only users.
    signs = signs * ~(best.active.all(-1) & (signs[:, 0] > 0))[:, None]
    for sign in signs.unbind(1):
        uplink, chosen = flip(
            problem, origin, uplink, sign > 0, ~moved & (sign != 0)[:, None], (number - 1) // laps
        )
        moved = moved | chosen
    new = within_cap(
        problem, refined(problem, how, unscored(best), uplink.active, best.dual_powers, moved.any(-1))
    )
    return choose(moved.any(-1), new, best)


def _round(whole: bool, how: Refinement, problem: Problem, current: Candidate, number: Tensor) -> Candidate:
    """Trial `number` moves the user of that rank, so that no two try the same."""
    # At `max_antennas`, a place may be worth more than any antenna's watts. Every other trial assumes that.
    free = (number % 2 == 1) & (room_for_antennas(problem, current.active) == 0) & ~current.active.all(-1)

    def prepared(context: tuple[Problem, Candidate, Tensor], _: Origin | None = None) -> Origin:
        origin = origin_of(context[0], context[1], whole)
        return origin._replace(counts_watts=origin.counts_watts & ~context[2])

    origin, optional = prepared((problem, current, free)), ~required_users(problem).all(-1)
    waves = IN_TURN if current.downlink is None else SIDE_BY_SIDE
    for moves in waves:
        wanted = optional | (not (moves[0].adds_user or moves[0].drops_user))
        new = redo_where(
            wanted, partial(_try, how, moves), (problem, current, origin, number), unscored(current)
        )
        won = new.score.beats(current.score.scaled(1 + MIN_IMPROVEMENT))
        current = choose(won, new, current)._replace(steps=current.steps + new.steps)
        origin = origin if moves is waves[-1] else redo_where(won, prepared, (problem, current, free), origin)
    return current


def _try(
    how: Refinement, moves: tuple[Move, ...], context: tuple[Problem, Candidate, Origin, Tensor], _: Candidate
) -> Candidate:
    """The best of `moves`, of which all or none change a user."""
    problem, start, origin, rank = repeated(context, len(moves))
    uplink, user, longest = origin.uplink, None, max(len(x.flips) for x in moves)
    table = tuple((x.adds_user, x.drops_user, *x.flips, *[0] * (longest - len(x.flips))) for x in moves)
    adds, drops, *signs = (
        constant(table, rank).repeat_interleave(len(rank) // len(moves), 0)[..., None].unbind(1)
    )
    if moves[0].adds_user or moves[0].drops_user:
        uplink, user = with_other_users(problem, uplink, adds > 0, drops > 0, rank)
    # A "+" that finds every group on cancels the next "−".
    owed = torch.zeros_like(adds)
    for sign in signs:
        uplink, chosen = flip(
            problem, origin, uplink, sign[:, 0] > 0, (sign > 0) | ((sign < 0) & (owed == 0))
        )
        owed = (owed + sign * ~chosen.any(-1, keepdim=True)).clamp_min(0)
    if problem.goal.max_antennas is not None:
        over = room_for_antennas(problem, uplink.active) < 0
        uplink = flip(problem, origin, uplink, over & False, over[:, None])[0]
    changed = uplink.active != start.active if user is None else user
    new = within_cap(
        problem, refined(problem, how, start, uplink.active, uplink.dual_powers, changed.any(-1))
    )
    return new if len(moves) == 1 else best_of(new, len(moves))
