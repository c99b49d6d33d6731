"""The search over RZF's schedules.

Greedy semi-orthogonal user selection gives one set of users of each size. Backward elimination finds the
antennas for each set, and a local search goes on from the best of them.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import SIDE_BY_SIDE_ENTRIES, in_pieces, iterate, redo_where, repeated
from torch_qmimo.algorithms.problem import Design, Problem, attainable, off_unless_it_pays, subsampled
from torch_qmimo.algorithms.scheduled_rzf.power_control import MAX_FACTOR
from torch_qmimo.algorithms.scheduled_rzf.schedule import Schedule, Trial, precoder, try_schedule
from torch_qmimo.algorithms.score import best_of, better_of, no_score
from torch_qmimo.algorithms.steps.user_order import required_users
from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_any, point_sum
from torch_qmimo.model.tensors import abs2, diagonal, or_one
from torch_qmimo.model.trees import map_tensors

# The subcarriers that the elimination and the local search look at. The last power control sees all.
ELIMINATION_SUBCARRIERS, SEARCH_SUBCARRIERS = 8, 32
# Steps of power control for each schedule that is tried, and for the one that is chosen.
TRIAL_STEPS, FINAL_STEPS = 4, 30
# Each step of the elimination keeps this share of the antennas.
KEPT_SHARE = 0.85
REGULARISATION_FACTORS = (1, 3 / 2, 2 / 3, 4, 1 / 4)
# The local search ends once a round gains less than this share.
TOLERANCE = 1e-3
MAX_ROUNDS = 50


def schedule_rzf(problem: Problem) -> Design:
    _, subcarriers, users, antennas = problem.link.channel.shape
    # The local search tries two moves for each user side by side, and about a dozen more.
    entries = (2 * users + 12) * min(subcarriers, SEARCH_SUBCARRIERS) * users * antennas
    return in_pieces(_search, attainable(problem), max(1, SIDE_BY_SIDE_ENTRIES // entries))


def _search(problem: Problem) -> Design:
    coarse, fine = (subsampled(problem, count) for count in (ELIMINATION_SUBCARRIERS, SEARCH_SUBCARRIERS))
    sets = _user_sets(fine)
    users, each = sets.flatten(0, 1), repeated(coarse, len(sets))
    everything = torch.ones_like(each.link.dac_gain, dtype=torch.bool)
    one = torch.ones_like(each.link.fixed_power)
    start = Schedule(users, everything, one, one, users * one[:, None] / users.sum(-1, keepdim=True))
    first = try_schedule(each, start, TRIAL_STEPS)
    (_, bests), _ = iterate(_eliminate, each, (first, first), everything.shape[-1])
    bests = try_schedule(repeated(fine, len(sets)), bests.schedule, TRIAL_STEPS)._replace(steps=bests.steps)
    best, converged = iterate(_improve, fine, best_of(bests, len(sets)), MAX_ROUNDS)
    best = better_of(*(try_schedule(problem, best.schedule, steps) for steps in (0, FINAL_STEPS)))._replace(
        steps=best.steps
    )
    u = off_unless_it_pays(problem, precoder(problem.link, best.schedule), best.score)
    return Design(u, best.steps, converged)


def _user_sets(problem: Problem) -> Tensor:
    """`[M, B, K]`: each set adds the user with the most rate left beside those before it.

    All sets have the users with a floor.
    """
    (link, goal), required = problem, required_users(problem)
    gram = link.channel @ link.channel.mH
    chosen, sets = torch.zeros_like(required), []
    for _ in range(min(link.channel.shape[-2:])):
        value = diagonal(gram).real.clamp_min(0).log1p().mean(1)
        value = value if goal.user_weights is None else value * goal.user_weights
        user = value.masked_fill(required, torch.inf).masked_fill(chosen, -1).argmax(-1, keepdim=True)
        column = gram.take_along_dim(user[:, None, None], 3)
        gram = gram - column @ column.mH / (1 + column.take_along_dim(user[:, None, None], 2).real.abs())
        chosen = chosen.scatter(-1, user, True)
        sets.append(chosen | required)
    return torch.stack(sets)


def _switched(trial: Trial, on: Tensor | int, off: Tensor | int) -> Tensor:
    """The antennas after the best `on` idle ones are added and the worst `off` others are dropped."""
    antennas = trial.schedule.antennas
    best = trial.saving.masked_fill(antennas, -1).argsort(descending=True, stable=True).argsort()
    worst = trial.saving.masked_fill(~antennas, torch.inf).argsort(stable=True).argsort()
    return torch.where(antennas, worst >= off, best < on)


def _eliminate(problem: Problem, state: tuple[Trial, Trial]) -> tuple[tuple[Trial, Trial], Tensor]:
    """From the last trial and the best one. It ends after two steps in a row that gain nothing."""
    last, best = state
    count = last.schedule.antennas.sum(-1, keepdim=True)
    kept = (KEPT_SHARE * count).long().clamp_min(1)
    antennas, power = _switched(last, 0, count - kept), or_one(last.schedule.powers.sum(-1))
    new = try_schedule(problem, last.schedule._replace(antennas=antennas, design_power=power), TRIAL_STEPS)
    done = (kept[:, 0] == 1) | (best.score.beats(last.score) & last.score.beats(new.score))
    return (new, better_of(best, new)), done


def _improve(problem: Problem, best: Trial) -> tuple[Trial, Tensor]:
    """One round of the local search, which takes the best of all moves."""
    moves = _moves(problem, best)
    proposed = map_tensors(lambda *parts: torch.cat(parts), *moves)
    each, now = repeated((problem, best), len(moves))
    valid = proposed.users.any(-1) & proposed.antennas.any(-1)
    untried = now._replace(schedule=proposed, score=no_score(now.score.objective), steps=0 * now.steps)
    tried = redo_where(valid, lambda x, trial: try_schedule(x, trial.schedule, TRIAL_STEPS), each, untried)
    new = better_of(best, best_of(tried, len(moves)))
    return new, ~new.score.beats(best.score.scaled(1 + TOLERANCE))


def _moves(problem: Problem, best: Trial) -> list[Schedule]:
    """The neighbours of a schedule. One that makes no sense for a sample has no users there."""
    now, optional = best.schedule, ~required_users(problem)
    # Power control would never bring back a user who has faded out.
    mean_power = now.powers.sum(-1, keepdim=True) / now.users.sum(-1, keepdim=True)
    now = now._replace(powers=now.powers.maximum(now.users * mean_power / MAX_FACTOR))
    moves = [now._replace(regularisation=factor * now.regularisation) for factor in REGULARISATION_FACTORS]
    moves += [now._replace(antennas=antennas) for antennas in _antenna_moves(problem.link, best)]
    numbers = torch.arange(now.users.shape[-1], device=now.users.device)
    strength = abs2(problem.link.channel).mean((1, 3)) * now.powers
    weakest = numbers == strength.masked_fill(~(now.users & optional), torch.inf).argmin(-1, keepdim=True)
    powers = now.powers.where(now.users, mean_power)
    for user in numbers[:, None] == numbers:
        served = (now.users & user).any(-1, keepdim=True)
        flipped = (now.users ^ user) & (optional & user).any(-1, keepdim=True)
        swapped = flipped & ~(weakest & optional) & ~served
        antennas = _switched(best, (~served).long(), served.long())
        moves += [now._replace(users=flipped, antennas=antennas, powers=powers * flipped)]
        moves += [now._replace(users=swapped, powers=powers * swapped)]
    return moves


def _antenna_moves(link: Link, best: Trial) -> Iterator[Tensor]:
    yield from (_switched(best, *counts) for counts in ((1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 2)))
    on = best.schedule.antennas
    if link.limits.any_local:
        # What is near its limit holds all other antennas back. It goes, or only its busiest antenna does.
        usage = link.limits.local_usage(best.radiated)
        usage = usage / or_one(usage.amax(-1, keepdim=True))
        yield from (on & (usage < share) for share in (1, 1 / 2, 1 / 4))
        yield on.scatter(-1, (best.radiated * (usage == 1)).argmax(-1, keepdim=True), False)
    if link.points is not None:
        awake, saving = point_any(link.points, on), point_sum(link.points, best.saving)
        worst = saving == saving.masked_fill(~awake, torch.inf).amin(-1, keepdim=True)
        woken = saving == saving.masked_fill(awake, -1).amax(-1, keepdim=True)
        yield from (on & ~worst, on | woken, on & ~worst | woken)
