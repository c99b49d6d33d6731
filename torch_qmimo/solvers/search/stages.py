"""The order in which the search meets a problem: cheap versions of it first, and the whole truth last."""

from functools import partial

import torch
from torch import Tensor

from torch_qmimo.model.outage import SAMPLES_AT_ONCE
from torch_qmimo.solvers.batching import in_pieces, redo_where, widened
from torch_qmimo.solvers.problem import Design, Problem
from torch_qmimo.solvers.search.antenna_search import LONG_REFINEMENT, AntennaSearch, Effort
from torch_qmimo.solvers.search.candidate import Candidate, better_of, carried_over, with_precoder
from torch_qmimo.solvers.search.fixed_set import Refinement, precoder_of, refine
from torch_qmimo.solvers.search.margins import hold_floors
from torch_qmimo.solvers.search.polish import fit_exactly, polish
from torch_qmimo.solvers.steps.uplink import Uplink

# On a wider band, the whole search sees the first count of subcarriers, and its local part the second.
SURVEY_SUBCARRIERS = 16
LOCAL_SUBCARRIERS = 64
# Under antenna limits or real converters, iterates near the floors from outside. This share is forgiven.
SEARCH_SLACK = 3e-3
FINAL = Refinement(LONG_REFINEMENT, 1e-6)
# A step on a whole band is dear, and gains little past this.
FINAL_ON_A_BAND = Refinement(LONG_REFINEMENT, 2e-5)
MENDING = Refinement(LONG_REFINEMENT, 1e-4)
# A batch is searched in pieces of about this many channel entries, which bounds the memory.
PIECE_ENTRIES = 2**19


@torch.no_grad()
def search(problem: Problem, effort: Effort, uplink: Uplink) -> Design:
    link, goal = problem
    size = max(1, PIECE_ENTRIES // link.gain[0].numel())
    size = size if goal.outage is None else min(size, SAMPLES_AT_ONCE)
    if link.antenna_limit is not None or link.converters is not None:
        effort = effort._replace(refinement=effort.refinement._replace(slack=SEARCH_SLACK))
    return in_pieces(
        lambda piece: _design(AntennaSearch(effort, uplink), widened(piece)), problem, len(link.gain), size
    )


def _design(search: AntennaSearch, problem: Problem) -> Design:
    goal = problem.goal
    best, converged = _solve(search, problem)
    if goal.outage is not None:
        best = hold_floors(problem, best, partial(_resolve, search))
    u = precoder_of(problem, best)
    if goal.least_power:
        u = u.where(goal.has_floor()[:, None, None, None], 0)
    return Design(u, best.steps, converged)


def _solve(search: AntennaSearch, problem: Problem) -> tuple[Candidate, Tensor]:
    link, goal = problem
    best, converged = search.run(_thinned(problem, SURVEY_SUBCARRIERS))
    if link.subcarriers > SURVEY_SUBCARRIERS:
        best, converged = _search_on(search, _thinned(problem, LOCAL_SUBCARRIERS), best)
    best = _finish(search, problem, best, link.subcarriers > LOCAL_SUBCARRIERS)
    if link.converters is not None:
        # The AQNM's design is a start of its own, so that knowing the converters never loses to it.
        assumed = Problem(link._replace(converters=None), goal)
        rival = _solve(search, assumed)[0]
        rival = fit_exactly(problem, with_precoder(problem, rival, precoder_of(assumed, rival)))
        best = better_of(best, _polished(search, problem, rival))
    return best, converged


def _resolve(search: AntennaSearch, problem: Problem, found: Candidate, freely: bool) -> Candidate:
    """Solves `problem` from the answer to one with other floors."""
    if freely:
        found = _search_on(search, _thinned(problem, LOCAL_SUBCARRIERS), found)[0]
    return _finish(search, problem, found, freely and problem.link.subcarriers > LOCAL_SUBCARRIERS)


def _thinned(problem: Problem, count: int) -> Problem:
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


def _search_on(search: AntennaSearch, problem: Problem, found: Candidate) -> tuple[Candidate, Tensor]:
    """Goes on from what was found for a similar problem."""
    best = search.settle(problem, carried_over(problem, found))
    best = search.descend(problem, search.grow(problem, best._replace(steps=best.steps + found.steps)))
    return search.walk(problem, best)


def _finish(search: AntennaSearch, problem: Problem, found: Candidate, thinned: bool) -> Candidate:
    """Refines to the end, with no slack. A set that only then falls short is searched from again."""
    how = FINAL_ON_A_BAND if problem.link.subcarriers > SURVEY_SUBCARRIERS else FINAL

    def to_the_end(problem: Problem, start: Candidate) -> Candidate:
        new = refine(search.uplink, problem, start, how)
        return new._replace(steps=new.steps + start.steps)

    def mend(problem: Problem, short: Candidate) -> Candidate:
        strict = search._replace(effort=search.effort._replace(refinement=MENDING))
        return to_the_end(problem, strict.walk(problem, strict.grow(problem, short))[0])

    best = to_the_end(problem, carried_over(problem, found) if thinned else found)
    best = redo_where((best.score < 0) & ((found.score >= 0) | ~found.active.all(-1)), mend, problem, best)
    return best if problem.link.converters is None else _polished(search, problem, best)


def _polished(search: AntennaSearch, problem: Problem, start: Candidate) -> Candidate:
    new = polish(problem, start._replace(steps=start.steps * 0), search.effort.polishing, SEARCH_SLACK)
    return better_of(start, new)
