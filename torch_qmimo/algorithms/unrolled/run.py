"""One run, from a start through the layers to a `Solution`."""

from collections import deque

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import fixed_work, redo_where
from torch_qmimo.algorithms.problem import (
    Design,
    Problem,
    attainable,
    narrowed,
    off_unless_it_pays,
    project_and_evaluate,
)
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.score import better_of
from torch_qmimo.algorithms.steps.direction import transmit
from torch_qmimo.algorithms.steps.single_link import best_single_link, one_antenna_may_win
from torch_qmimo.algorithms.unrolled.confidence import confidence, is_testable
from torch_qmimo.algorithms.unrolled.finish import Finish, finish
from torch_qmimo.algorithms.unrolled.gate_gradient import with_gate_gradient
from torch_qmimo.algorithms.unrolled.history import Record
from torch_qmimo.algorithms.unrolled.layer_state import gate_layer
from torch_qmimo.algorithms.unrolled.stack import Mode, Stack, run_layers, spread_over_band
from torch_qmimo.algorithms.unrolled.starts import Start
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.tensors import scale_power, total_power, unit_columns

# The layers often end on the best single link, at another phase. It wins within this many roundings.
TIE = 64


@replaceable
def run_from(
    stack: Stack, mode: Mode, problem: Problem, start: Start, record: Record | None = None
) -> Solution:
    """It has `converged` where it passes the confidence test, whether or not it meets its floors."""
    part = link, goal = attainable(narrowed(problem, start.users, start.antennas))
    layers = run_layers(stack, Problem(link, start.aimed(goal)), mode)
    *earlier, (state, parameters) = deque(layers, maxlen=1 if record is None else None)
    with fixed_work(not mode.safeguard):
        result = finish(part, state.direction, state.tau, stack.num_layers)

    def scored(u: Tensor, state: State, converged: Tensor, gated: bool = True) -> Solution:
        solution = project_and_evaluate(problem, Design(u, result.steps, converged))
        return with_gate_gradient(part, solution, state) if mode.training and gated else solution

    if record is not None:
        unused = result.score.feasible
        for index, (old, chosen) in enumerate(earlier):
            v = (old if old.direction.v.shape == result.u.shape else spread_over_band(part, old)).direction.v
            gated = index >= gate_layer(stack.num_layers)
            record.append((chosen, old.tau, scored(scale_power(v, old.tau), old, unused, gated)))
        last = off_unless_it_pays(problem, result.u, result.score)
        record.append((parameters, total_power(last), scored(last, state, unused)))
    if mode.safeguard:
        worthwhile = one_antenna_may_win(link, goal.min_sum_rate, result.score)
        result = redo_where(worthwhile, _single_link, part, result)
    with torch.no_grad():
        trusted = (confidence(link, state) >= 0) & is_testable(problem)
    return scored(off_unless_it_pays(problem, result.u, result.score), state, trusted)


def _single_link(problem: Problem, rival: Finish) -> Finish:
    link, goal = problem
    pair, tau = best_single_link(link, goal.mu(rival.score.value_per_watt), goal.user_weights)
    found = finish(problem, transmit(link, unit_columns(link.channel.mH * pair[:, None])), tau, 0)
    favoured = found.score.scaled(1 + TIE * torch.finfo(tau.dtype).eps)
    return better_of(rival, found._replace(score=favoured))
