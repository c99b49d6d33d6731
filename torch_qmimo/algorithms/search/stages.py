"""The order of the search.

Feasibility comes first, on a problem without the objective, and only what meets the floors replaces its
result. A wide band is searched on a few of its subcarriers, and then refined on all.
"""

from collections.abc import Iterator
from functools import partial, reduce

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import in_pieces, redo_where, widened
from torch_qmimo.algorithms.fixed_set.candidate import Candidate, carried_over, from_precoder
from torch_qmimo.algorithms.fixed_set.downlink import fit_exactly
from torch_qmimo.algorithms.fixed_set.polish import FINAL_FITS, polish
from torch_qmimo.algorithms.fixed_set.refine import Refinement, precoder_of, refine, rescored
from torch_qmimo.algorithms.fixed_set.slack import spend_slack
from torch_qmimo.algorithms.problem import Design, Problem, off_unless_it_pays, subsampled
from torch_qmimo.algorithms.score import Status, better_of
from torch_qmimo.algorithms.search.effort import (
    EFFORTS,
    LONG_REFINEMENT,
    MARGIN,
    Effort,
    budget_for,
    margin_for,
    settling,
)
from torch_qmimo.algorithms.search.feasibility import (
    above_the_cut_off,
    from_floors,
    full_array,
    with_plain_floors,
    without_objective,
)
from torch_qmimo.algorithms.search.local_search import local_search
from torch_qmimo.algorithms.search.moves import room_for_antennas, within_cap
from torch_qmimo.algorithms.search.outage import hold_floors
from torch_qmimo.algorithms.search.starts import (
    with_other_users,
    with_single_link,
)
from torch_qmimo.model.outage import SAMPLES_AT_ONCE

# On a wider band, the whole search sees the first count of subcarriers, and its local part the second.
SURVEY_SUBCARRIERS = 16
LOCAL_SUBCARRIERS = 64
# A step on a whole band is dear, and gains little past the second of these tolerances.
FINAL_TOLERANCE, FINAL_TOLERANCE_ON_A_BAND = 1e-6, 2e-5
# Moves are judged in watts, so these are never quite free: all of them cost at least so many bit/s/Hz.
LEAST_COST = 1e-6
# A batch is searched in pieces of about this many channel entries, which bounds the memory.
PIECE_ENTRIES = 2**19


@torch.no_grad()
def search(problem: Problem, effort: str) -> tuple[Design, Tensor]:
    """The best design found, and its dual uplink powers."""
    size = max(1, PIECE_ENTRIES // problem.link.channel[0].numel())
    size = size if problem.goal.outage is None else min(size, SAMPLES_AT_ONCE)
    efforts = list(EFFORTS.values())[: list(EFFORTS).index(effort) + 1]
    return in_pieces(lambda piece: _design(efforts, widened(piece)), problem, size)


def as_searched(problem: Problem) -> Problem:
    """Under a price, the watts that are always drawn decide nothing, and would hide the changes."""
    link, goal = with_plain_floors(problem)
    if goal.watt_price is None:
        return Problem(link, goal)
    least = LEAST_COST / (link.antenna_power.sum(-1) + link.amplifier_power)
    link = link._replace(fixed_power=torch.zeros_like(link.fixed_power))
    return Problem(link, goal._replace(watt_price=goal.watt_price.maximum(least)))


def _design(efforts: list[Effort], given: Problem) -> tuple[Design, Tensor]:
    """The best of the finished results of all `efforts`, so that more effort is never worse."""
    problem = as_searched(given)
    results = list(_results(efforts, problem))
    finished = [
        found if given.goal.outage is None else hold_floors(problem, found, partial(_resolve, effort))
        for effort, (found, _) in zip(efforts, results, strict=True)
    ]
    best = above_the_cut_off(given, reduce(better_of, finished))
    u = off_unless_it_pays(problem, precoder_of(problem, best), best.score)
    return Design(u, best.steps, results[-1][1]), best.dual_powers


def _results(efforts: list[Effort], problem: Problem) -> Iterator[tuple[Candidate, Tensor]]:
    """For each effort in turn, what it finds and whether its last search ended."""
    link, goal = problem
    # The AQNM's design is a start of its own, so that knowing the converters never loses to it.
    assumed = Problem(link._replace(converters=None), goal)
    rivals, few = _results(efforts, assumed), subsampled(problem, SURVEY_SUBCARRIERS)
    surveyed, full = _feasible_start(few)
    for effort in efforts:
        surveyed, ended = _survey(effort, few, surveyed, full if effort is efforts[0] else None)
        found = _resolve(effort, problem, surveyed, link.subcarriers > SURVEY_SUBCARRIERS)
        if link.converters is not None:
            rival = next(rivals)[0]
            rival = from_precoder(problem, precoder_of(assumed, rival), rival.dual_powers)
            found = better_of(found, _polished(effort, problem, fit_exactly(problem, rival, FINAL_FITS)))
        yield found, ended
        surveyed = surveyed._replace(steps=surveyed.steps * 0)


def _feasible_start(problem: Problem) -> tuple[Candidate, Candidate]:
    """A candidate that meets the floors or comes nearest, whatever the objective, and the full array."""
    plain = without_objective(problem)
    full = full_array(plain)

    def searched(problem: Problem, start: Candidate) -> Candidate:
        return _survey(EFFORTS["balanced"], problem, within_cap(problem, start), start, True)[0]

    undecided = (full.score.status == Status.SUM_FLOOR_MISSED) | (room_for_antennas(problem, full.active) < 0)
    if problem.goal.user_weights is not None:
        # A sum floor counts every user alike, so it may need others than the weights favour.
        undecided = undecided | (full.score.feasible & (problem.goal.min_sum_rate > 0))
    found = redo_where(undecided, searched, plain, full)
    if plain is not problem:
        found, full = (rescored(problem, x) for x in (found, full))
        full = redo_where(found.score.feasible, _settled, problem, full)
    return found, full._replace(steps=full.steps * 0)


def _settled(problem: Problem, start: Candidate) -> Candidate:
    return from_floors(problem, better_of(start, refine(problem, start, settling(problem.link))))


def _survey(
    effort: Effort, problem: Problem, best: Candidate, full: Candidate | None, regardless: bool = False
) -> tuple[Candidate, Tensor]:
    """The choice of antennas and users, where `best` meets the floors or `regardless` of that."""

    def searched(
        context: tuple[Problem, Candidate | None], state: tuple[Candidate, Tensor]
    ) -> tuple[Candidate, Tensor]:
        (problem, full), best = context, state[0]
        if full is not None:
            eliminated = local_search(problem, full, budget_for(problem.link, None))[0]
            best = with_single_link(problem, better_of(best, eliminated))
        best = with_other_users(problem, best, effort) if effort.finalists else best
        return local_search(problem, best, budget_for(problem.link, effort.breadth))

    wanted = best.score.feasible | regardless
    return redo_where(wanted, searched, (problem, full), (best, torch.ones_like(wanted)))


def _resolve(effort: Effort, problem: Problem, found: Candidate, freely: bool) -> Candidate:
    """Solves `problem` from the answer to one with other floors or fewer subcarriers.

    `freely`, it may change the antennas, and it looks for feasibility again where the floors are then missed.
    """

    def mended(problem: Problem, short: Candidate) -> Candidate:
        new = local_search(problem, short, budget_for(link, None))[0]
        new = redo_where(
            ~new.score.feasible, lambda *x: better_of(x[1], _feasible_start(x[0])[0]), problem, new
        )
        return _to_the_end(problem, new)

    link, part = problem.link, subsampled(problem, LOCAL_SUBCARRIERS)
    if freely:
        start = carried_over(part, found)
        start = better_of(start, refine(part, start, settling(link)))
        found = local_search(part, start, budget_for(link, 0)._replace(rounds=effort.finalists))[0]
    found = found if found.dual_powers.shape[1] == link.subcarriers else carried_over(problem, found)
    # The largest common share is as good as it gets.
    best = redo_where(found.score.status != Status.USER_FLOOR_MISSED, _to_the_end, problem, found)
    best = redo_where(~best.score.feasible & freely, mended, problem, best)
    return spend_slack(problem, best) if link.converters is None else _polished(effort, problem, best)


def _to_the_end(problem: Problem, best: Candidate) -> Candidate:
    """The margin shrinks, and the last iterate that still meets the floors stays."""
    wide, margin = problem.link.subcarriers > SURVEY_SUBCARRIERS, margin_for(problem.link)
    for share in (0.1, 0) if margin else (0,):
        how = Refinement(
            LONG_REFINEMENT, FINAL_TOLERANCE_ON_A_BAND if wide or share else FINAL_TOLERANCE, margin * share
        )
        best = better_of(best, refine(problem, best, how))
    return best


def _polished(effort: Effort, problem: Problem, start: Candidate) -> Candidate:
    return better_of(start, polish(problem, start._replace(steps=start.steps * 0), effort.polishing, MARGIN))
