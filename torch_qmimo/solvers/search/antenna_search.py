"""The search over sets of antennas and users behind `MaxEE` and `MinPower`.

Closed-form estimates only propose moves. Each proposal is refined and scored with the true objective,
and the best candidate so far is never given up.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.rates import true_reception
from torch_qmimo.model.tensors import band_sum, or_one
from torch_qmimo.model.watts import circuit_power
from torch_qmimo.solvers.batching import iterate, redo_where, repeated, take
from torch_qmimo.solvers.gpi.dinkelbach import maximise_sum_rate
from torch_qmimo.solvers.problem import Design, Problem
from torch_qmimo.solvers.search.candidate import Candidate, better_of, new_candidate
from torch_qmimo.solvers.search.fixed_set import Refinement, least_loads, refine
from torch_qmimo.solvers.search.moves import appraise, copies_at_once, lowest, neighbours
from torch_qmimo.solvers.steps.power import MIN_TAU
from torch_qmimo.solvers.steps.single_link import best_single_link
from torch_qmimo.solvers.steps.uplink import MIN_LOAD, Uplink, dual_loads
from torch_qmimo.solvers.steps.woodbury import equal_loads
from torch_qmimo.solvers.wmmse import iterate_wmmse

# The descent goes on until its score has fallen to this share of the best.
PATIENCE = 0.97
# The first and the last refinement decide feasibility and accuracy, so they may take longer.
LONG_REFINEMENT = 60
FLOOR_STEPS = 8
# Sum-rate solvers, with their tolerances and limits.
RESCUES = ((maximise_sum_rate, 0.1, 10), (iterate_wmmse, 1e-5, 200))
# Of the antennas that are on, the share that is added at a time while floors are missed.
GROWTH = 0.1
# With `max_antennas`, the local search screens and walks this many times as much.
CAPPED_SCREENING = 8
CAPPED_ROUNDS = 5
FROZEN_ROUNDS = 2


class Effort(NamedTuple):
    drop_share: float  # of the antennas that are on, the most that one round of the descent drops
    moves: int  # drops, additions and swaps tried in each round of the local search
    screened: int  # additions among which swaps are looked for
    rounds: int
    detours: int  # rounds without a gain that the local search goes on for, where `max_antennas` binds
    refinement: Refinement  # of each proposal
    polishing: int  # gradient steps under real converters


EFFORTS = {
    "fast": Effort(
        drop_share=0.25,
        moves=0,
        screened=0,
        rounds=0,
        detours=0,
        refinement=Refinement(2, 1e-3),
        polishing=15,
    ),
    "balanced": Effort(
        drop_share=0.2,
        moves=2,
        screened=4,
        rounds=12,
        detours=8,
        refinement=Refinement(8, 1e-3),
        polishing=60,
    ),
    "thorough": Effort(
        drop_share=0.08,
        moves=5,
        screened=16,
        rounds=40,
        detours=24,
        refinement=Refinement(16, 1e-4),
        polishing=200,
    ),
}


class _Walk(NamedTuple):
    current: Candidate
    best: Candidate
    frozen_for: Tensor  # [B, N]: rounds for which a detour may not switch an antenna back
    failures: Tensor


class AntennaSearch(NamedTuple):
    effort: Effort
    uplink: Uplink

    def run(self, problem: Problem) -> tuple[Candidate, Tensor]:
        """The best candidate, and whether the local search ended by itself."""
        best = self.descend(problem, self.start(problem))
        if not problem.goal.least_power:
            best = better_of(best, self.single_link(problem, best))
        return self.walk(problem, best)

    def settle(self, problem: Problem, start: Candidate) -> Candidate:
        return refine(self.uplink, problem, start, self.effort.refinement._replace(steps=LONG_REFINEMENT))

    def try_set(self, problem: Problem, start: Candidate, active: Tensor) -> Candidate:
        return refine(self.uplink, problem, start._replace(active=active), self.effort.refinement)

    def start(self, problem: Problem) -> Candidate:
        """The best of several starts with every antenna on."""
        link, goal = problem
        active = torch.ones_like(link.dac_gain, dtype=torch.bool)
        tau = (circuit_power(link, active) / link.amplifier_power).clamp(MIN_TAU, 1)
        best = self.settle(problem, new_candidate(problem, active, equal_loads(link, tau)))
        # Users dropped at a power far from the right one seldom come back by themselves.
        loads = equal_loads(link, band_sum(best.loads).clamp_max(1))
        best = better_of(best, self.settle(problem, new_candidate(problem, active, loads)))
        if goal.user_rate is not None:
            best = redo_where(goal.user_rate.any(-1), self._start_from_floors, problem, best)
        for rescue in RESCUES:
            missed = (best.score < 0) & (best.score > -1)
            best = redo_where(missed, partial(self._start_from_sum_rate, *rescue), problem, best)
        return best

    def _start_from_floors(self, problem: Problem, best: Candidate) -> Candidate:
        """Where one user's surplus drives up the power that the others need, this is a separate optimum."""
        assert problem.goal.user_rate is not None
        loads = least_loads(problem, best.active, problem.goal.user_rate, FLOOR_STEPS)
        new = self.settle(problem, new_candidate(problem, best.active, loads))
        return better_of(best, new._replace(steps=new.steps + FLOOR_STEPS))

    def _start_from_sum_rate(
        self, solver: Callable[..., Design], tolerance: float, limit: int, problem: Problem, best: Candidate
    ) -> Candidate:
        v, steps, _ = solver(problem.link, tolerance, limit)
        loads = dual_loads(true_reception(problem.link, v), torch.ones_like(best.score))
        new = self.settle(problem, new_candidate(problem, best.active, loads))
        return better_of(best, new._replace(steps=new.steps + steps))

    def single_link(self, problem: Problem, best: Candidate) -> Candidate:
        pair, tau = best_single_link(problem.link, best.score.clamp_min(0), problem.goal.weights)
        loads = tau[:, None, None] * pair.any(-2, keepdim=True).to(tau.dtype).clamp_min(MIN_LOAD)
        return refine(
            self.uplink, problem, new_candidate(problem, pair.any(-1), loads), self.effort.refinement
        )

    def descend(self, problem: Problem, start: Candidate) -> Candidate:
        """Drops the antennas that are worth least for their watts, until that has stopped paying."""

        def step(
            problem: Problem, state: tuple[Candidate, Candidate]
        ) -> tuple[tuple[Candidate, Candidate], Tensor]:
            current, best = state
            found, count = appraise(self.uplink, problem, current), current.active.sum(-1)
            worth = found.worth(current.active)
            payback = worth / or_one(found.cost)
            unprofitable = (current.active & (worth < found.cost)).sum(-1)
            excess = _excess(problem, current)
            dropped = (count * self.effort.drop_share).long().minimum(unprofitable)
            dropped = (
                dropped.maximum((excess * self.effort.drop_share).long()).clamp_min(1).minimum(count - 1)
            )
            new = self.try_set(problem, current, current.active & ~lowest(payback, current.active, dropped))
            best = better_of(best, _admissible(problem, new))
            spent = (new.score <= PATIENCE * best.score.clamp_min(0)) & (excess <= dropped)
            return (new, best), (count - dropped <= 1) | spent

        return iterate(step, problem, (start, _admissible(problem, start)), start.active.shape[-1])[0][1]

    def grow(self, problem: Problem, start: Candidate) -> Candidate:
        """Adds antennas where floors are missed, until they are met or none may be added."""

        def step(
            problem: Problem, state: tuple[Candidate, Candidate]
        ) -> tuple[tuple[Candidate, Candidate], Tensor]:
            current, best = state
            worth = appraise(self.uplink, problem, current).worth(current.active)
            added = (current.active.sum(-1) * GROWTH).long().clamp_min(1).minimum(_room(problem, current))
            new = self.settle(
                problem, current._replace(active=current.active | lowest(-worth, ~current.active, added))
            )
            return (new, better_of(best, new)), (new.score >= 0) | (_room(problem, new) <= 0)

        def grown(problem: Problem, start: Candidate) -> Candidate:
            return iterate(step, problem, (start, start), start.active.shape[-1])[0][1]

        return redo_where((start.score < 0) & (_room(problem, start) > 0), grown, problem, start)

    def walk(self, problem: Problem, start: Candidate) -> tuple[Candidate, Tensor]:
        """Moves to the best of the most promising drops, additions and swaps, while that gains.

        At `max_antennas` only swaps are left, and their local optima are many. There the walk also takes
        detours through worse sets, with the antennas that it has just switched frozen.
        """
        if not self.effort.rounds:
            return start, torch.ones_like(start.score, dtype=torch.bool)
        capped = problem.goal.max_antennas is not None
        screened = self.effort.screened * (CAPPED_SCREENING if capped else 1)

        def step(problem: Problem, state: _Walk) -> tuple[_Walk, Tensor]:
            current, best, frozen_for, failures = state
            sets = neighbours(self.uplink, problem, current, frozen_for > 0, self.effort.moves, screened)
            new = self.best_set(problem, current, sets)
            gained = new.score > best.score
            best, failures = better_of(best, new), torch.where(gained, 0, failures + 1)
            frozen_for = torch.where(
                (new.active != current.active) & ~gained[:, None], FROZEN_ROUNDS, frozen_for - 1
            )
            detours = torch.where(_excess(problem, best) == 0, self.effort.detours, 0)
            stuck = new.score == -torch.inf
            return _Walk(new, best, frozen_for * ~gained[:, None], failures), stuck | (failures > detours)

        state = _Walk(
            start, start, torch.zeros_like(start.active, dtype=torch.long), torch.zeros_like(start.steps)
        )
        state, ended = iterate(step, problem, state, self.effort.rounds * (CAPPED_ROUNDS if capped else 1))
        return state.best, ended

    def best_set(self, problem: Problem, start: Candidate, sets: Tensor) -> Candidate:
        """The best of `sets [M, B, N]`, of those that are new and allowed. Without any, the score is −inf."""
        unscored = start._replace(
            score=torch.full_like(start.score, -torch.inf), steps=torch.zeros_like(start.steps)
        )
        best, count = unscored, len(start.score)
        for part in sets.split(copies_at_once(problem)):
            problems, starts = repeated(problem, len(part)), repeated(unscored, len(part))
            fresh = (part != start.active).any(-1).flatten() & part.any(-1).flatten()
            starts = starts._replace(active=part.flatten(0, 1))
            tried = redo_where(
                fresh & (_excess(problems, starts) <= 0),
                lambda problem, start: refine(self.uplink, problem, start, self.effort.refinement),
                problems,
                starts,
            )
            winner = tried.score.view(-1, count).argmax(0) * count + torch.arange(count, device=part.device)
            best = better_of(best, take(tried, winner)._replace(steps=tried.steps.view(-1, count).sum(0)))
        return best


def _excess(problem: Problem, candidate: Candidate) -> Tensor:
    """Antennas on beyond `max_antennas`; negative where there is no such limit or it leaves room."""
    count = candidate.active.sum(-1)
    return (
        -torch.ones_like(count)
        if problem.goal.max_antennas is None
        else count - problem.goal.max_antennas.long()
    )


def _room(problem: Problem, candidate: Candidate) -> Tensor:
    off = (~candidate.active).sum(-1)
    return off if problem.goal.max_antennas is None else off.minimum(-_excess(problem, candidate))


def _admissible(problem: Problem, candidate: Candidate) -> Candidate:
    return candidate._replace(score=candidate.score.masked_fill(_excess(problem, candidate) > 0, -torch.inf))
