"""Where the local search begins: the full array with several sets of users, and the best single antenna.

Power control drops a user that does not pay, but never one whose absence pays only once the antennas have
moved. So each set of users gets a backward elimination of its own, in which the other users have no channel.
"""

from functools import partial

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import redo_where, repeated, side_by_side, take
from torch_qmimo.algorithms.fixed_set.allocation import keep_alive
from torch_qmimo.algorithms.fixed_set.candidate import (
    Candidate,
    new_candidate,
    revived,
    served_users,
    unscored,
)
from torch_qmimo.algorithms.fixed_set.refine import refine
from torch_qmimo.algorithms.fixed_set.slack import spend_slack
from torch_qmimo.algorithms.problem import Problem, narrowed
from torch_qmimo.algorithms.score import Status, best_index, best_of, better_of
from torch_qmimo.algorithms.search.effort import Effort, budget_for, settling
from torch_qmimo.algorithms.search.local_search import local_search
from torch_qmimo.algorithms.steps.single_link import best_single_link, one_antenna_may_win
from torch_qmimo.algorithms.steps.uplink import MIN_DUAL_POWER
from torch_qmimo.algorithms.steps.user_order import gram_matrix, nested_sets, rates_alone, required_users
from torch_qmimo.model.axes import spread, taken
from torch_qmimo.model.tensors import band_sum
from torch_qmimo.model.trees import map_tensors

# On a smaller array the choice of users matters more, so it gets more starts, and each a few rounds.
SMALL_ARRAY, SMALL_ROUNDS = 32, 3
# Starts on the same antennas whose objectives are this close have found the same optimum.
SAME = 3e-3
# A round seldom gains more than this share.
BEHIND = 0.3


def with_single_link(problem: Problem, rival: Candidate) -> Candidate:
    def tried(problem: Problem, rival: Candidate) -> Candidate:
        link, goal = problem
        pair, tau = best_single_link(link, goal.mu(rival.score.value_per_watt), goal.user_weights)
        dual_powers = tau[:, None, None] * pair.any(-2, keepdim=True).to(tau.dtype).clamp_min(MIN_DUAL_POWER)
        return better_of(
            rival, refine(problem, new_candidate(problem, pair.any(-1), dual_powers), settling(link))
        )

    return redo_where(
        one_antenna_may_win(problem.link, problem.goal.min_sum_rate, rival.score), tried, problem, rival
    )


def with_other_users(problem: Problem, leader: Candidate, effort: Effort) -> Candidate:
    """Successive halving: each set gets an elimination, and the best few a round among all users."""
    if required_users(problem).all():
        return leader
    sets, samples = user_sets(problem, leader, effort), len(leader.steps)
    sets = sets[sets.flatten(1).any(-1)]
    if not len(sets):
        return leader
    tried, count = (
        from_user_sets(problem, leader, sets),
        min(len(sets), effort.finalists * _overload(problem)),
    )
    leader = leader._replace(steps=leader.steps + tried.steps.view(-1, samples).sum(0))
    tried = finalists(tried._replace(steps=tried.steps * 0), samples, count)
    rival = repeated(leader.score, count)
    new = tried.score.scaled(1 + BEHIND).beats(rival) & ~_are_alike(tried, repeated(leader, count))
    rounds = budget_for(problem.link, 0)._replace(eliminations=1, rounds=1)
    tried = redo_where(new, lambda part, x: local_search(part, x, rounds)[0], repeated(problem, count), tried)
    return better_of(leader, best_of(tried, count))


def user_sets(problem: Problem, leader: Candidate, effort: Effort) -> Tensor:
    """Masks `[M, B, S or 1, K]`, of which an empty one stands for no set. All have every user with a floor.

    They are every set of a few users. Of more, they are the nested sets of greedy selection, and from each of
    the next best first users, the set that is as large as the leader's.
    """
    (link, goal), served, required = (
        problem,
        served_users(problem, leader.dual_powers),
        required_users(problem),
    )
    count, users = served.sum(-1), torch.arange(served.shape[-1], device=served.device)
    gram = gram_matrix(
        link, band_sum(leader.dual_powers), leader.active.to(leader.dual_powers.dtype).mean(-1) / count
    )
    crowded = (_is_crowded(problem, leader) | effort.exhaustive)[:, None, None]
    choice = max(_smallness(problem), _overload(problem))
    ranks = range(min(effort.orders * choice, len(users)))
    if len(users) <= effort.every_set_up_to:
        numbers = torch.arange(1, 2 ** len(users), device=users.device)[:, None, None, None]
        parts = [(numbers >> users & 1).bool() | required[:, None]]
    else:
        first, *others = (nested_sets(problem, gram, rank).users for rank in ranks)
        size = (count - 1).clamp(0, len(first) - 1)[None, :, None, None]
        first = first & (first.sum(-1, keepdim=True) < count[:, None, None] + 2 * crowded)
        parts = [first, *(x.take_along_dim(size, 0) & crowded for x in others)]
    if link.subcarriers > 1:
        # Few antennas cannot serve everyone everywhere, so each subcarrier may want users of its own.
        own = (nested_sets(problem, gram, rank, by_subcarrier=True).users[-3:] for rank in ranks[:2])
        few = (leader.active.sum(-1) <= count + 1)[:, None, None]
        parts = [*(x.expand(-1, -1, link.subcarriers, -1) for x in parts), *(x & few for x in own)]
    sets = torch.cat(parts)
    # Even if each of its users were alone, a set may reach less of the sum floor than the leader does.
    reached = leader.score.objective.where(
        leader.score.status == Status.SUM_FLOOR_MISSED, leader.score.feasible
    )
    able = (sets.any(2) * rates_alone(link)).sum(-1) >= reached * goal.min_sum_rate
    return sets & (able & ~required.all(-1))[..., None, None]


def _smallness(problem: Problem) -> int:
    return max(1, SMALL_ARRAY // problem.link.channel.shape[-1])


def _overload(problem: Problem) -> int:
    """The users for each antenna. Many leave a wide choice too."""
    users, antennas = problem.link.channel.shape[-2:]
    return max(1, users // antennas)


def _is_crowded(problem: Problem, leader: Candidate) -> Tensor:
    """With fewer spare antennas than users, the leader's were picked for its users, and suit no others."""
    return ~leader.score.feasible | (
        leader.active.sum(-1) < 2 * served_users(problem, leader.dual_powers).sum(-1)
    )


def from_user_sets(problem: Problem, leader: Candidate, sets: Tensor) -> Candidate:
    """The elimination for each of `sets [M, B, S or 1, K]`, as a batch of M·B."""

    def eliminated(context: tuple[Tensor, Tensor], start: Candidate) -> Candidate:
        samples, schedule = context
        users = schedule.any(1)
        present, index = (x[:, : int(users.sum(-1).max())] for x in users.sort(descending=True, stable=True))
        part, schedule = (
            narrowed(taken("K", index, take(problem, samples)), present),
            schedule.take_along_dim(index[:, None], 2),
        )
        dual_powers = keep_alive(
            band_sum(start.dual_powers)[:, None, None] * schedule / schedule.sum(-1, keepdim=True)
        )
        found = on_antennas(part, new_candidate(part, start.active | crowded[samples, None], dual_powers))
        # Antennas that miss the floor with these users are no place to begin.
        short, afresh = (
            ~found.score.feasible & ~found.active.all(-1),
            new_candidate(part, torch.ones_like(start.active), dual_powers),
        )
        found = redo_where(short, lambda context, _: on_antennas(*context), (part, afresh), found)
        searched = spend_slack(part, local_search(part, found, budget)[0])
        found = searched if part.goal.user_weights is None else better_of(searched, spend_slack(part, found))
        return revived(spread("K", index, users.shape[-1], found))

    def some(sets: Tensor) -> Candidate:
        samples, sets = torch.arange(sets.shape[1], device=sets.device).repeat(len(sets)), sets.flatten(0, 1)
        return redo_where(sets.any((1, 2)), eliminated, (samples, sets), take(unscored(leader), samples))

    # Rounds that need the precoder are dear, so only a wide choice of users gets a second.
    most = SMALL_ROUNDS if leader.downlink is None else min(2, _overload(problem))
    crowded, rounds = _is_crowded(problem, leader), min(_smallness(problem) - 1, most)
    budget = budget_for(problem.link, 4 * _smallness(problem))._replace(rounds=rounds)
    on_antennas = partial(
        refine, how=settling(problem.link) if leader.downlink is None else budget.refinement
    )
    return side_by_side(some, sets, problem.link.channel.numel())


def finalists(tried: Candidate, samples: int, count: int) -> Candidate:
    """The `count` best of each sample's candidates that differ, as a batch of count·B."""
    chosen, proposals = [], len(tried.steps) // samples
    for _ in range(count):
        index = best_index(tried.score, proposals) * samples + torch.arange(
            samples, device=tried.steps.device
        )
        chosen.append(take(tried, index))
        tried = tried._replace(score=tried.score.where(~_are_alike(tried, repeated(chosen[-1], proposals))))
    return map_tensors(lambda *parts: torch.cat(parts), *chosen)


def _are_alike(one: Candidate, other: Candidate) -> Tensor:
    close = (one.score.objective - other.score.objective).abs() <= SAME * other.score.objective.abs()
    return close & (one.active == other.active).all(-1)
