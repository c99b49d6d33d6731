"""The search over which users to serve.

Power control drops a user that does not pay, but never one whose absence would pay only after beams and
antennas have moved. Where users share directions and the converters limit the rate, that choice decides
everything. Other sets of users cannot be judged on antennas that were picked for the present ones. So they
are judged on the full array, with its gain and watts scaled down to the present number of antennas, and
the most promising get a descent of their own.
"""

from functools import partial

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.tensors import abs2, band_mean, band_sum, inverse_root, off_diagonal, row_power
from torch_qmimo.solvers.batching import iterate, redo_where
from torch_qmimo.solvers.fixed_set.candidate import Candidate, better_of, new_candidate, unscored
from torch_qmimo.solvers.fixed_set.refine import refine
from torch_qmimo.solvers.problem import Problem
from torch_qmimo.solvers.search.antenna_search import descend, walk
from torch_qmimo.solvers.search.effort import Effort
from torch_qmimo.solvers.search.trials import best_of, pick, side_by_side
from torch_qmimo.solvers.steps.uplink import MIN_LOAD

# A user is served if it has this share of the largest load.
SERVED_LOAD = 1e-4
MAX_QUESTIONED = 8
# A set is searched if it reaches this share of the present set's value per watt, or of a missed floor.
PROMISING_VALUE, PROMISING_RATE = 0.85, 0.93
# A round that gains less than this factor is the last.
PROGRESS = 1.002
# Among crowded users, a set of at most this many antennas has many local optima.
FEW_ANTENNAS = 8


def search_users(problem: Problem, start: Candidate, effort: Effort) -> Candidate:
    if not effort.user_rounds or problem.link.gain.shape[-2] < 2:
        return start

    def step(context: tuple[Problem, Tensor], best: Candidate) -> tuple[Candidate, Tensor]:
        new = better_of(best, _try_other_users(*context, best, effort))
        return new, new.score <= torch.where(best.score > 0, PROGRESS * best.score, best.score + PROGRESS - 1)

    def searched(context: tuple[Problem, Tensor], start: Candidate) -> Candidate:
        best = iterate(step, context, start, effort.user_rounds)[0]
        few = best.active.sum(-1) <= FEW_ANTENNAS
        return redo_where(
            few,
            lambda problem, best: walk(problem, best, effort, torch.ones_like(best.active[:, 0]))[0],
            context[0],
            best,
        )

    correlation = _correlations(problem.link)
    crowded = _other_sets(problem, _served(start), correlation, effort.crowding)[1:].any(-1).any(0)
    return redo_where(crowded, searched, (problem, correlation), start)


def _try_other_users(problem: Problem, correlation: Tensor, best: Candidate, effort: Effort) -> Candidate:
    sets = _other_sets(problem, _served(best), correlation, effort.crowding)
    link, share = problem.link, best.active.to(best.score.dtype).mean(-1, keepdim=True)
    scaled = link._replace(
        gain=link.gain * share.sqrt()[..., None, None], antenna_power=link.antenna_power * share
    )
    tried = side_by_side(
        partial(_try_users, band_sum(best.loads), effort), Problem(scaled, problem.goal), sets
    )
    scores, served = tried.score.view(len(sets), -1), _served(tried).view(sets.shape)
    # Several proposals may end on the same users, or go back to the present ones.
    earlier = torch.ones(len(sets), len(sets), dtype=torch.bool, device=sets.device).tril(-1)[..., None]
    repeats = ((served[:, None] == served).all(-1) & earlier & (scores > -torch.inf)).any(1) | (
        served == sets[0]
    ).all(-1)
    present, rival = scores[0], scores.masked_fill(repeats, -torch.inf)
    promising = torch.where(
        rival >= 0,
        rival >= PROMISING_VALUE * present,
        1 + rival >= PROMISING_RATE * (1 + present.clamp_max(0)),
    )
    ranked, order = rival.masked_fill(~promising, -torch.inf).sort(dim=0, descending=True, stable=True)
    count = min(effort.user_sets, len(sets))

    def search_antennas(problem: Problem, start: Candidate) -> Candidate:
        return descend(problem, refine(problem, start, effort.refinement), effort)

    def search_all(problems: Problem, ranks: Tensor) -> Candidate:
        chosen = ranked.gather(0, ranks).flatten() > -torch.inf
        return redo_where(chosen, search_antennas, problems, unscored(pick(tried, order.gather(0, ranks))))

    ranks = torch.arange(count, device=sets.device)[:, None].expand(-1, len(present))
    found = best_of(side_by_side(search_all, problem, ranks), count)
    found = redo_where(
        found.score > -torch.inf, lambda problem, found: walk(problem, found, effort)[0], problem, found
    )
    return found._replace(steps=found.steps + tried.steps.view(len(sets), -1).sum(0))


def _try_users(tau: Tensor, effort: Effort, problems: Problem, sets: Tensor) -> Candidate:
    """Refines each of `sets [M, B, K]` that is not empty, on the full array, from equal shares of `tau`."""
    loads = tau[:, None] * torch.where(sets, 1 / sets.sum(-1, keepdim=True).clamp_min(1), MIN_LOAD)
    starts = new_candidate(
        problems, torch.ones_like(problems.link.dac_gain, dtype=torch.bool), loads.flatten(0, 1)[:, None]
    )
    return redo_where(sets.any(-1).flatten(), partial(refine, how=effort.refinement), problems, starts)


def _served(candidate: Candidate) -> Tensor:
    loads = band_mean(candidate.loads)
    return loads > SERVED_LOAD * loads.amax(-1, keepdim=True)


def _correlations(link: Link) -> Tensor:
    """The squared cosine between each two users' channels, `[B, K, K]`, as a mean over the band."""
    unit = link.gain * inverse_root(row_power(link.gain))[..., None]
    return off_diagonal(abs2(unit @ unit.mH).mean(1))


def _other_sets(problem: Problem, served: Tensor, correlation: Tensor, crowding: float) -> Tensor:
    """`served`, and sets near it, `[M, B, K]`. One that is not worth trying is empty.

    They concern users whose correlations with the served ones add up to more than `crowding`. A served
    one is dropped, or swapped for all that are not served. Any other is added, or swapped for its rival.
    """
    rivalry = correlation * served[:, None]
    crowded, order = (x[:, :MAX_QUESTIONED].T for x in rivalry.sum(-1).sort(descending=True, stable=True))
    index = torch.arange(served.shape[-1], device=served.device)
    user, rival = index == order[..., None], index == rivalry.argmax(-1).gather(1, order.T).T[..., None]
    flipped = served ^ user
    swapped = torch.where((served & user).any(-1, keepdim=True), ~user, flipped & ~rival)
    sets = (
        torch.cat([flipped, swapped & (swapped != flipped).any(-1, keepdim=True)])
        & (crowded > crowding).repeat(2, 1)[..., None]
    )
    if problem.goal.user_rate is not None:
        sets = sets & (sets | (problem.goal.user_rate == 0)).all(-1, keepdim=True)
    return torch.cat([served[None], sets])
