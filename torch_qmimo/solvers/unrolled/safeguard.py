"""The whole forward pass: the layers, and then the checks that make up for their mistakes."""

from functools import partial

import torch

from torch_qmimo.model.tensors import unit_columns
from torch_qmimo.solvers.backend import fused_where_possible
from torch_qmimo.solvers.batching import better_of, redo_where
from torch_qmimo.solvers.gpi.dinkelbach import maximise_sum_rate
from torch_qmimo.solvers.problem import Design, Problem, conclude
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.steps.direction import transmit
from torch_qmimo.solvers.steps.single_link import best_single_link, one_antenna_may_win
from torch_qmimo.solvers.unrolled.controller import LayerWeights, Weights, by_layer
from torch_qmimo.solvers.unrolled.finish import Finish, finish
from torch_qmimo.solvers.unrolled.gate_gradient import with_gate_gradient
from torch_qmimo.solvers.unrolled.referral import is_doubtful, refer
from torch_qmimo.solvers.unrolled.steps import Mode, run_layers

# A sample that misses a floor runs again, aiming at these multiples of it. Where the search may be
# called, it takes over after the first.
RETRY_AIMS = (1.01, 1.025, 1.06)
# Where it may not, Q-GPI-SEM has the last word, with this tolerance and limit.
RESCUE_TOLERANCE = 0.01
RESCUE_STEPS = 30
# The layers often end on the best single link, at another phase. It wins within this many roundings.
TIE = 64


def unroll(problem: Problem, weights: Weights, mode: Mode) -> Solution:
    link, layers = problem.link, by_layer(weights, problem.link.fixed_power)
    state = run_layers(layers, problem, mode)
    result = finish(problem, state.direction, state.tau, len(layers))
    if mode.safeguard:
        # Misses come where the floor needs the whole budget, and one antenna too few cannot be made up for.
        for aim in RETRY_AIMS[: 1 if mode.refer else None]:
            result = redo_where(result.score < 0, partial(_aim_higher, layers, aim, mode), problem, result)
        if not mode.refer:
            result = redo_where(result.score < 0, _rescue, problem, result)
        worthwhile = one_antenna_may_win(link, problem.goal.sum_rate, result.score)
        result = redo_where(worthwhile, _single_link, problem, result)
    with torch.no_grad():
        trusted = (fused_where_possible(link, is_doubtful, None, problem.goal, state) <= 0) & (
            result.score >= 0
        )
    solution = conclude(problem, Design(result.u, result.steps, trusted))
    if mode.safeguard and mode.refer and not link.gain.is_meta:
        solution = refer(problem, solution)
    return with_gate_gradient(problem, solution, state) if mode.gate_gradient else solution


def _aim_higher(layers: list[LayerWeights], aim: float, mode: Mode, problem: Problem, best: Finish) -> Finish:
    link, goal = problem
    user_rate = None if goal.user_rate is None else aim * goal.user_rate
    aimed = goal._replace(sum_rate=aim * best.flattery * goal.sum_rate, user_rate=user_rate)
    state = run_layers(layers, Problem(link, aimed), mode)
    return better_of(best, finish(problem, state.direction, state.tau, len(layers)))


def _rescue(problem: Problem, best: Finish) -> Finish:
    v, steps, _ = maximise_sum_rate(problem.link, RESCUE_TOLERANCE, RESCUE_STEPS)
    return better_of(best, finish(problem, transmit(problem.link, v), torch.ones_like(best.score), steps))


def _single_link(problem: Problem, rival: Finish) -> Finish:
    link = problem.link
    pair, tau = best_single_link(link, rival.score.clamp_min(0), problem.goal.weights)
    found = finish(problem, transmit(link, unit_columns(link.gain.mH * pair[:, None])), tau, 0)
    return better_of(
        rival, found._replace(score=found.score + TIE * torch.finfo(tau.dtype).eps * found.score.abs())
    )
