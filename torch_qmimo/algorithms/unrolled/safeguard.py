"""The whole forward pass: the layers from one start or several, and the search where all of them fail."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, redo_where, repeated, side_by_side
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.score import Score, best_of, score_of
from torch_qmimo.algorithms.unrolled.history import Record
from torch_qmimo.algorithms.unrolled.referral import out_of_reach, refer
from torch_qmimo.algorithms.unrolled.run import run_from
from torch_qmimo.algorithms.unrolled.stack import Mode, Stack
from torch_qmimo.algorithms.unrolled.starts import MOVES, Start, first_start, in_rounds, next_starts
from torch_qmimo.model.goal import FLOOR_TOLERANCE
from torch_qmimo.model.solution import Solution

# The safeguard gives a doubted sample this many starts in all: one lap through the moves.
SAFE_STARTS = 1 + len(MOVES)
# Starts often end on the same antennas. Rounding must not decide between them.
MIN_IMPROVEMENT = 1e-4


class Trial(NamedTuple):
    start: Start
    solution: Solution


class _Scored(NamedTuple):
    trial: Trial
    score: Score
    steps: Tensor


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
    """Goes on from the first start. The starts run without gradients, and then the winner runs again with."""
    doubted = ~first.solution.converged
    further = partial(_further_starts, stack, mode._replace(training=False))
    with torch.no_grad():
        best, hopeless = further(range(mode.starts - 1), problem, first), torch.zeros_like(doubted)
        if mode.safeguard:
            hopeless = out_of_reach(problem, best.solution, ~doubted & ~best.solution.feasible)
            wanted = doubted | ~(best.solution.feasible | hopeless)
            best = redo_where(
                wanted, partial(further, range(mode.starts - 1, SAFE_STARTS - 1)), problem, best
            )
    found, steps = best.solution, best.solution.iterations
    if record is not None or stack.needs_gradient(problem):
        found = run_from(stack, mode, problem, best.start, record)
    trusted = ~doubted | (mode.safeguard or mode.starts >= SAFE_STARTS)
    found = found._replace(iterations=steps, converged=trusted & found.feasible)
    return refer(problem, found, ~found.feasible & ~hopeless) if mode.safeguard else found


def _further_starts(stack: Stack, mode: Mode, numbers: range, problem: Problem, best: Trial) -> Trial:
    def score(problem: Problem, solution: Solution) -> Score:
        return score_of(problem.goal, solution.rates, solution.power, FLOOR_TOLERANCE)

    def tried(starts: Start) -> _Scored:
        start, many = Start(*(x.flatten(0, 1) for x in starts)), repeated(problem, len(starts.aim))
        found = run_from(stack, mode, many, start)
        return _Scored(Trial(start, found), score(many, found), found.iterations)

    failures = torch.zeros_like(best.solution.iterations)[:, None]
    for one_round in in_rounds(numbers):
        old = score(problem, best.solution)
        starts = next_starts(problem, best.solution, old, one_round, failures)
        new = best_of(side_by_side(tried, starts, problem.link.channel.numel()), len(one_round))
        won = new.score.beats(old.scaled(1 + MIN_IMPROVEMENT))
        (start, found), failures = choose(won, new.trial, best), (failures + 1) * ~won[:, None]
        best = Trial(start, found._replace(iterations=best.solution.iterations + new.steps))
    return best
