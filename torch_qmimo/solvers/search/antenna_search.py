"""The search over antenna sets behind `MaxEE`.

Closed-form estimates only propose moves. Each proposal is refined and scored with the true objective,
and the best candidate so far is never given up.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.rates import true_reception
from torch_qmimo.model.tensors import or_one
from torch_qmimo.model.watts import circuit_power
from torch_qmimo.solvers.batching import choose, iterate, put, take
from torch_qmimo.solvers.gpi.dinkelbach import maximise_sum_rate
from torch_qmimo.solvers.problem import Design, Problem
from torch_qmimo.solvers.search.fixed_set import Candidate, antenna_worth, least_loads, refine
from torch_qmimo.solvers.steps.power import MIN_TAU
from torch_qmimo.solvers.steps.single_link import best_single_link
from torch_qmimo.solvers.steps.uplink import MIN_LOAD, Uplink, couple, downlink_powers, dual_loads, unit_beams
from torch_qmimo.solvers.wmmse import iterate_wmmse

# The descent goes on until its EE has fallen to this share of the best.
PATIENCE = 0.97
# The first and the last refinement decide feasibility and accuracy, so they may take longer.
LONG_REFINEMENT = 60
FINAL_TOLERANCE = 1e-6
FLOOR_STEPS = 8
# Sum-rate solvers, with their tolerances and limits.
RESCUES = ((maximise_sum_rate, 0.1, 10), (iterate_wmmse, 1e-5, 200))


class Effort(NamedTuple):
    drop_share: float  # of the antennas that are on, the most that one round of the descent drops
    moves: int  # drops, additions and swaps tried in each round of the local search
    rounds: int
    steps: int  # refinement steps for each proposal
    tolerance: float


EFFORTS = {
    "fast": Effort(drop_share=0.25, moves=0, rounds=0, steps=2, tolerance=1e-3),
    "balanced": Effort(drop_share=0.2, moves=2, rounds=12, steps=8, tolerance=1e-3),
    "thorough": Effort(drop_share=0.08, moves=5, rounds=40, steps=16, tolerance=1e-4),
}


def better_of(best: Candidate, new: Candidate) -> Candidate:
    """The higher score, with the steps that both took."""
    return choose(new.score > best.score, new, best)._replace(steps=best.steps + new.steps)


class AntennaSearch(NamedTuple):
    effort: Effort
    uplink: Uplink

    def run(self, problem: Problem) -> Design:
        link = problem.link
        antennas = link.gain.shape[-1]
        tau = (circuit_power(link, torch.ones_like(link.dac_gain)) / link.amplifier_power).clamp(MIN_TAU, 1)
        best = self.start(problem, tau)
        # Users dropped at a power far from the right one seldom come back by themselves.
        best = better_of(best, self.start(problem, best.loads.sum(-1)))
        best = self.rescue(problem, self.start_from_floors(problem, best))
        (_, best), _ = iterate(self.descend, problem, (best, best), antennas)

        pair, tau = best_single_link(link, best.score.clamp_min(0))
        loads = tau[:, None] * pair.any(-2).to(tau.dtype).clamp_min(MIN_LOAD)
        best = better_of(best, self.try_set(problem, pair.any(-1), loads))

        converged = torch.ones_like(tau, dtype=torch.bool)
        if self.effort.rounds:
            best, converged = iterate(self.try_neighbours, problem, best, self.effort.rounds)
        best = better_of(
            best, refine(self.uplink, problem, best.active, best.loads, LONG_REFINEMENT, FINAL_TOLERANCE)
        )
        beams = unit_beams(link, best.active, best.loads[:, None])
        powers = downlink_powers(couple(link, beams), best.loads)
        powers = powers / powers.sum(-1, keepdim=True).clamp_min(1)
        return Design(beams * powers.sqrt()[:, None, None], best.steps, converged)

    def try_set(self, problem: Problem, active: Tensor, loads: Tensor) -> Candidate:
        return refine(self.uplink, problem, active, loads, self.effort.steps, self.effort.tolerance)

    def start(self, problem: Problem, tau: Tensor) -> Candidate:
        """Refines from every antenna on and every user served, on equal shares of `tau`."""
        users = problem.link.gain.shape[-2]
        loads = tau[:, None].expand(-1, users) / users
        active = torch.ones_like(problem.link.dac_gain, dtype=torch.bool)
        return refine(self.uplink, problem, active, loads, LONG_REFINEMENT, self.effort.tolerance)

    def start_from_floors(self, problem: Problem, best: Candidate) -> Candidate:
        """Starts again with users on their floors. Where one user's surplus drives up the power that the
        others need, that is a separate optimum."""
        if problem.goal.user_rate is None:
            return best
        floored = problem.goal.user_rate.any(-1).nonzero()[:, 0]
        if not len(floored):
            return best
        part, old = take((problem, best), floored)
        loads = least_loads(self.uplink, part, old.active, FLOOR_STEPS)
        new = refine(self.uplink, part, old.active, loads, LONG_REFINEMENT, self.effort.tolerance)
        return put(best, floored, better_of(old, new._replace(steps=new.steps + FLOOR_STEPS)))

    def rescue(self, problem: Problem, best: Candidate) -> Candidate:
        """Where only the sum floor is missed, starts again from what the sum-rate solvers find."""
        for solver, tolerance, limit in RESCUES:
            missed = ((best.score < 0) & (best.score > -1)).nonzero()[:, 0]
            if len(missed):
                part, old = take((problem, best), missed)
                v, steps, _ = solver(part.link, tolerance, limit)
                loads = dual_loads(true_reception(part.link, v), torch.ones_like(old.score))[:, 0]
                new = refine(self.uplink, part, old.active, loads, LONG_REFINEMENT, self.effort.tolerance)
                best = put(best, missed, better_of(old, new._replace(steps=new.steps + steps)))
        return best

    def descend(
        self, problem: Problem, state: tuple[Candidate, Candidate]
    ) -> tuple[tuple[Candidate, Candidate], Tensor]:
        """Drops the antennas that are worth least for their watts: one, or several that do not pay."""
        current, best = state
        payback = antenna_worth(self.uplink, problem.link, current) / or_one(problem.link.antenna_power)
        payback = payback.masked_fill(~current.active, torch.inf)
        count = current.active.sum(-1)
        dropped = (count * self.effort.drop_share).long().minimum((payback < 1).sum(-1))
        dropped = dropped.clamp_min(1).minimum(count - 1)
        order = payback.argsort(stable=True)
        stays = torch.arange(order.shape[-1], device=order.device) >= dropped[:, None]
        new = self.try_set(
            problem, current.active & torch.empty_like(stays).scatter(1, order, stays), current.loads
        )
        best = better_of(best, new)
        return (new, best), (count - dropped <= 1) | (new.score <= PATIENCE * best.score.clamp_min(0))

    def try_neighbours(self, problem: Problem, start: Candidate) -> tuple[Candidate, Tensor]:
        """Tries the most promising drops, additions, and additions followed by a drop."""

        def surplus(candidate: Candidate) -> Tensor:
            return antenna_worth(self.uplink, problem.link, candidate) - problem.link.antenna_power

        index = torch.arange(start.active.shape[-1], device=start.active.device)
        moves = min(self.effort.moves, len(index))
        estimate = surplus(start)
        additions = estimate.masked_fill(start.active, -torch.inf).topk(moves).indices
        drops = estimate.masked_fill(~start.active, torch.inf).topk(moves, largest=False).indices
        best = start
        for addition, drop in zip(additions.T, drops.T, strict=True):
            smaller = self.try_set(problem, start.active & (index != drop[:, None]), start.loads)
            larger = self.try_set(problem, start.active | (index == addition[:, None]), start.loads)
            replaced = surplus(larger).masked_fill(~start.active, torch.inf).argmin(-1, keepdim=True)
            swapped = self.try_set(problem, larger.active & (index != replaced), larger.loads)
            for candidate in (smaller, larger, swapped):
                best = better_of(best, candidate)
        return best, (best.active == start.active).all(-1)
