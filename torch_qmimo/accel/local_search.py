"""Mirrors `algorithms/search/local_search.py`, for the problems that `refine.py` covers."""

from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.kernel import WHOLE_SOLVER, kernel
from torch_qmimo.accel.maths import dot, fill, scale, total
from torch_qmimo.accel.moves import (
    Uplink,
    count_served,
    flip,
    new_uplink,
    solve_uplink,
    value_users,
    with_other_user,
)
from torch_qmimo.accel.power import FEASIBLE, UNSCORED, Score, beats
from torch_qmimo.accel.refine import Candidates, FixedSet, load_sample, new_fixed_set, refined, store_sample
from torch_qmimo.accel.simd import Matrix, Pointer, compiled, inlined
from torch_qmimo.accel.uplink import UplinkInputs
from torch_qmimo.accel.workspace import Link, new_link, new_matrix
from torch_qmimo.algorithms.search.local_search import (
    ELIMINATED_SHARE,
    MIN_GROUPS_COUNTED,
    MIN_IMPROVEMENT,
    PROGRESS,
    Budget,
)
from torch_qmimo.algorithms.search.moves import MOVES, NON_IMPROVING

# Numba indexes a tuple by a variable only if its entries have one type.
_MOVES = tuple((x.adds_user, x.drops_user, (*x.flips, *[0] * 8)[:8]) for x in MOVES)
# The rows of `_Search.antennas`. The first three are also those of `users`.
BEST, CURRENT, WINNER, MOVED, NOTHING = range(5)


class _Search(NamedTuple):
    link: Link
    up: Uplink
    fixed: FixedSet
    antennas: Matrix
    users: Matrix
    cap: int


@inlined
def _copy(link: Link, on: Pointer, dual_powers: Pointer, new_on: Pointer, new_powers: Pointer) -> None:
    scale(on, 1.0, link.antennas, new_on)
    scale(dual_powers, 1.0, link.users, new_powers)


@compiled
def _begin(x: _Search, row: int) -> None:
    _copy(x.link, x.antennas[row], x.users[row], x.up.on, x.up.dual_powers)
    if x.fixed.task.floored:
        value_users(x.link, x.fixed, x.up)
    solve_uplink(x.link, x.fixed.work, x.up)


@inlined
def _differs(x: _Search, row: int) -> bool:
    old, new, count = x.antennas[row], x.up.on, x.link.antennas
    return total(old, count) + total(new, count) != 2 * dot(old, new, count)


@inlined
def _within_cap(x: _Search, on: Pointer, score: Score) -> Score:
    return score if total(on, x.link.antennas) <= x.cap else Score(UNSCORED, 0.0)


@inlined
def _improves(new: Score, old: Score, share: float) -> bool:
    return beats(new, Score(old.status, old.objective * (1 + share)))


@compiled
def _eliminate(x: _Search, best: Score, budget: Budget) -> Score:
    link, up, most = x.link, x.up, x.link.antennas
    for _ in range(budget.eliminations):
        on = int(total(x.antennas[BEST], link.antennas))
        room, count = x.cap - on, max(1, min(int(on * ELIMINATED_SHARE), most))
        adding = best.status != FEASIBLE and room >= 0
        count = min(count, abs(room)) if adding or room < 0 else count
        _begin(x, BEST)
        for _flip in range(count):
            flip(link, up, best.status == FEASIBLE, adding, x.antennas[NOTHING], 0)
        new = refined(link, x.fixed, up.on, up.dual_powers) if _differs(x, BEST) else Score(UNSCORED, 0.0)
        if beats(new, best) or room < 0:
            best = new
            _copy(link, up.on, up.dual_powers, x.antennas[BEST], x.users[BEST])
        elif count <= 1:
            break
        else:
            most = count // 2
    return _within_cap(x, x.antennas[BEST], best)


@compiled
def _non_improving_move(x: _Search, best: Score, number: int) -> Score:
    link, up, moved, rank = x.link, x.up, x.antennas[MOVED], (number - 1) // len(NON_IMPROVING)
    signs = NON_IMPROVING[(number - 1) % len(NON_IMPROVING)]
    if signs[0] > 0 and total(x.antennas[BEST], link.antennas) == link.antennas:
        return best
    _begin(x, BEST)
    fill(moved, link.antennas, 0.0)
    for sign in signs:
        chosen = flip(link, up, best.status == FEASIBLE, sign > 0, moved, rank) if sign else -1
        if chosen >= 0:
            moved[chosen] = 1
    if total(moved, link.antennas) == 0:
        return best
    new = _within_cap(x, up.on, refined(link, x.fixed, up.on, up.dual_powers))
    _copy(link, up.on, up.dual_powers, x.antennas[CURRENT], x.users[CURRENT])
    return new


@compiled
def _try(x: _Search, current: Score, index: int, rank: int, free: bool) -> Score:
    """The score of `CURRENT` after this move."""
    link, up, work, nothing = x.link, x.up, x.fixed.work, x.antennas[NOTHING]
    adds_user, drops_user, signs = _MOVES[index]
    _begin(x, CURRENT)
    user, counts_watts = -1, current.status == FEASIBLE and not free
    if adds_user or drops_user:
        served = count_served(link, up)
        full = served >= total(up.on, link.antennas) and served > 1
        joins = adds_user and not (drops_user and rank > 0 and full)
        user = with_other_user(link, work, up, joins, rank, -1)
        if user < 0:
            return current
        if adds_user and drops_user:
            with_other_user(link, work, up, not joins, 0, user)
    owed = 0
    for sign in signs:
        if sign == 0 or (sign < 0 and owed > 0) or flip(link, up, counts_watts, sign > 0, nothing, 0) < 0:
            owed = max(owed + sign, 0)
    if total(up.on, link.antennas) > x.cap:
        flip(link, up, counts_watts, False, nothing, 0)
    if user >= 0 or _differs(x, CURRENT):
        new = _within_cap(x, up.on, refined(link, x.fixed, up.on, up.dual_powers))
        if _improves(new, current, MIN_IMPROVEMENT):
            _copy(link, up.on, up.dual_powers, x.antennas[CURRENT], x.users[CURRENT])
            return new
    return current


@compiled
def _trials(x: _Search, best: Score, count: int) -> Score:
    """Leaves the best of them in `WINNER`. With none, that is one round from `BEST` itself."""
    link, antennas, users, winner = x.link, x.antennas, x.users, Score(UNSCORED, -1.0)
    for number in range(min(count, 1), count + 1):
        _copy(link, antennas[BEST], users[BEST], antennas[CURRENT], users[CURRENT])
        current = _non_improving_move(x, best, number) if number else best
        free = number % 2 == 1 and total(antennas[CURRENT], link.antennas) == x.cap < link.antennas
        for index in range(len(_MOVES)):
            current = _try(x, current, index, number, free)
        if beats(current, winner):
            winner = current
            _copy(link, antennas[CURRENT], users[CURRENT], antennas[WINNER], users[WINNER])
    return winner


@kernel("the local search", WHOLE_SOLVER)
def local_search(
    memory: np.ndarray,
    first: int,
    stop: int,
    inputs: UplinkInputs,
    given: Candidates,
    budget: Budget,
    ended: np.ndarray,
) -> None:
    """Improves `given` in place."""
    channel, real = inputs.channel, inputs.dual_powers
    link, fixed = new_link(memory, channel, real), new_fixed_set(memory, inputs, given, budget.refinement)
    up = new_uplink(memory, channel, real, fixed.task)
    antennas, users = (
        new_matrix(memory, real, NOTHING + 1, link.antennas),
        new_matrix(memory, real, WINNER + 1, link.users),
    )
    for sample in range(first, stop):
        load_sample(link, fixed, inputs, given, sample, antennas[BEST], users[BEST])
        x = _Search(link, up, fixed, antennas, users, given.caps[sample])
        best, stuck = _eliminate(x, Score(given.status[sample], given.objective[sample]), budget), False
        ended[sample] = True
        for _ in range(budget.rounds):
            counted = max(int(total(antennas[BEST], link.antennas)), MIN_GROUPS_COUNTED)
            new = _trials(
                x, best, min(-(-budget.breadth // counted), max(link.antennas, link.users)) if stuck else 0
            )
            failed = not _improves(new, best, PROGRESS)
            if _improves(new, best, MIN_IMPROVEMENT):
                best = new
                _copy(link, antennas[WINNER], users[WINNER], antennas[BEST], users[BEST])
            ended[sample], stuck = failed and (stuck or budget.breadth == 0), failed
            if ended[sample]:
                break
        store_sample(link, fixed, given, sample, antennas[BEST], users[BEST], best)
