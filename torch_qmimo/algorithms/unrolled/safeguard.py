"""The whole forward pass: the layers propose, the local search improves their sets, and the layers run again.

The search only chooses antennas and users. The result is always that of a run of the layers, so its gradient
is exact. The one exception is a floor that all runs miss, which the safeguard gives to `fallback.py`.
"""

from functools import partial
from typing import NamedTuple

import torch

from torch_qmimo.algorithms.batching import choose, fixed_work, redo_where, widened
from torch_qmimo.algorithms.fixed_set.candidate import Candidate, new_candidate, served_users, unscored
from torch_qmimo.algorithms.fixed_set.refine import refine
from torch_qmimo.algorithms.problem import Problem, subsampled
from torch_qmimo.algorithms.score import score_of
from torch_qmimo.algorithms.search.effort import budget_for
from torch_qmimo.algorithms.search.local_search import (
    MIN_GROUPS_COUNTED,
    MIN_IMPROVEMENT,
    local_search,
)
from torch_qmimo.algorithms.search.stages import SURVEY_SUBCARRIERS, as_searched
from torch_qmimo.algorithms.steps.direction import transmit
from torch_qmimo.algorithms.steps.uplink import dual_powers_of
from torch_qmimo.algorithms.steps.woodbury import equal_dual_powers
from torch_qmimo.algorithms.unrolled.fallback import fall_back
from torch_qmimo.algorithms.unrolled.history import Record
from torch_qmimo.algorithms.unrolled.run import run_from
from torch_qmimo.algorithms.unrolled.stack import Mode, Stack
from torch_qmimo.algorithms.unrolled.starts import Start, first_start
from torch_qmimo.model.goal import FLOOR_TOLERANCE
from torch_qmimo.model.link import through_dacs
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.tensors import band_mean, or_one, total_power

# These are enough to go from the full array to a tenth of it.
ELIMINATIONS = 8
ROUNDS = 2
EXTRA_AIM = 0.01
# The search has chosen the sets at the true price, so the layers see this share of it, and drop no more.
PRICE_SHARE = 0.3


class Trial(NamedTuple):
    start: Start
    solution: Solution


def breadths_for(starts: int) -> list[int]:
    """Of the search before each further run: one for up to 4 starts, and one more for each doubling."""
    return [MIN_GROUPS_COUNTED, *(2 ** (lap + 1) for lap in range(3, (starts - 1).bit_length() + 1))]


def unroll(stack: Stack, mode: Mode, problem: Problem, record: Record | None = None) -> Solution:
    start = first_start(problem, stack.screening, not mode.training)
    if mode.starts == 1 and not mode.safeguard:
        found = run_from(stack, mode, problem, start, record)
        return found._replace(converged=found.converged & found.feasible)
    with torch.no_grad():
        first = run_from(stack, mode._replace(training=False), problem, start)
    return improve(stack, mode, problem, Trial(start, first), record)


def improve(
    stack: Stack, mode: Mode, problem: Problem, first: Trial, record: Record | None = None
) -> Solution:
    """Goes on from the first start. All runs without gradients, and then the winner runs again with."""
    wanted = ~(first.solution.converged & first.solution.feasible) | (mode.starts > 1)
    further = partial(_further_runs, stack, mode._replace(training=False), breadths_for(mode.starts))
    with torch.no_grad(), fixed_work(not mode.safeguard):
        best = redo_where(wanted, further, problem, first)
    found = best.solution
    if record is not None or stack.needs_gradient(problem):
        found = run_from(stack, mode, problem, best.start, record)
    found = found._replace(iterations=best.solution.iterations, converged=found.feasible)
    return fall_back(problem, found, ~found.feasible) if mode.safeguard else found


def _further_runs(stack: Stack, mode: Mode, breadths: list[int], problem: Problem, best: Trial) -> Trial:
    def run_again(context: tuple[Problem, Start], best: Trial) -> Trial:
        problem, start = context
        new = run_from(stack, mode, problem, start)
        ours, old = (score_of(problem.goal, x.rates, x.power, FLOOR_TOLERANCE) for x in (new, best.solution))
        start, found = choose(ours.beats(old.scaled(1 + MIN_IMPROVEMENT)), Trial(start, new), best)
        return Trial(start, found._replace(iterations=best.solution.iterations + new.iterations))

    link, goal = problem
    few = as_searched(widened(subsampled(Problem(link._replace(converters=None), goal), SURVEY_SUBCARRIERS)))
    found, budget = _as_candidate(few, problem, best.solution), budget_for(few.link, 1)
    for lap, breadth in enumerate(breadths):
        # After a miss the search and the layers aim higher, in steps, so that the aim has no gradient of its
        # own.
        score = score_of(goal, best.solution.rates, best.solution.power, FLOOR_TOLERANCE)
        reached = (score.objective.clamp_min(0.5) / EXTRA_AIM).round() * EXTRA_AIM
        aim = (((1 + EXTRA_AIM) / reached) ** (2 + lap)).where(~score.feasible, 1)
        start = best.start._replace(aim=aim, price_share=torch.ones_like(aim))
        aimed = Problem(few.link, start.aimed(few.goal))
        found = refine(aimed, unscored(found), budget.refinement)
        found = local_search(
            aimed, found, budget._replace(eliminations=ELIMINATIONS, rounds=ROUNDS, breadth=breadth)
        )[0]
        start = Start(
            served_users(few, found.dual_powers), found.active, aim, torch.full_like(aim, PRICE_SHARE)
        )
        best = run_again((problem, start), best)
    return best


def _as_candidate(searched: Problem, problem: Problem, solution: Solution) -> Candidate:
    """The solution's antennas and dual uplink powers, in the problem as the search sees it."""
    link, goal = problem
    u = through_dacs(link, solution.w)
    dual_powers = dual_powers_of(
        transmit(link, u).reception, tau := or_one(total_power(u)), goal.user_weights
    )
    # Under a price the layers drop users and antennas too early, and a few moves would not bring them back.
    afresh = ~solution.active.any(-1) | (False if goal.watt_price is None else goal.watt_price > 0)
    dual_powers = choose(afresh, equal_dual_powers(link, torch.ones_like(tau)), dual_powers)
    dual_powers = (
        dual_powers if searched.link.subcarriers == link.subcarriers else band_mean(dual_powers, keepdim=True)
    )
    return new_candidate(searched, solution.active | afresh[:, None], dual_powers.double())
