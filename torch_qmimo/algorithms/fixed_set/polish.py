"""Gradient steps on the beams under real converters, whose correlated distortion has no closed-form beams."""

from contextlib import ExitStack, suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate
from torch_qmimo.algorithms.fixed_set.candidate import Candidate
from torch_qmimo.algorithms.fixed_set.downlink import fit_exactly, fit_powers
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.steps.woodbury import noise_weights, woodbury
from torch_qmimo.model.rates import spread_by_adcs, true_reception, user_rates
from torch_qmimo.model.tensors import band_mean, row_power
from torch_qmimo.model.trees import map_tensors

MOMENTUM = 0.8
FIRST_STEP = 0.5
MAX_STEP = 2.0
MIN_STEP = 1e-2
LONGER, SHORTER = 1.2, 0.4
# Steps in a row that gain less than this share end the polish.
TOLERANCE = 2e-5
IDLE_STEPS = 5
# After the last step on the beams, the powers alone are fitted this often, to meet the floors exactly.
FINAL_FITS = 6


class _Climb(NamedTuple):
    best: Candidate
    velocity: Tensor
    step: Tensor
    idle: Tensor


def polish(problem: Problem, start: Candidate, steps: int, slack: float) -> Candidate:
    """Heavy-ball ascent on the same antennas. A step that loses is taken back, and shortens the next."""

    def climb(problem: Problem, state: _Climb) -> tuple[_Climb, Tensor]:
        best, velocity, step, idle = state
        assert best.downlink is not None
        velocity = MOMENTUM * velocity + step[:, None, None, None] * _ascent(problem, best)
        new = fit_powers(problem, best, best.downlink.u + velocity, slack)
        gained = new.score.beats(best.score)
        notable = new.score.beats(best.score.scaled(1 + TOLERANCE))
        idle = torch.where(notable, 0, idle + 1)
        step = (step * torch.where(gained, LONGER, SHORTER)).clamp(MIN_STEP, MAX_STEP)
        best = choose(gained, new, best)._replace(steps=best.steps + 1)
        return _Climb(best, velocity * gained[:, None, None, None], step, idle), idle >= IDLE_STEPS

    assert start.downlink is not None
    state = _Climb(
        start,
        torch.zeros_like(start.downlink.u),
        torch.full_like(start.score.objective, FIRST_STEP),
        start.steps * 0,
    )
    return fit_exactly(problem, iterate(climb, problem, state, steps)[0].best, FINAL_FITS)


def _own_graph() -> ExitStack:
    """Hides saved tensors from a user's `checkpoint`, which would rerun its function for each gradient."""
    entered = ExitStack()
    with suppress(RuntimeError):  # Function transforms forbid hooks, and so a `checkpoint` too.
        entered.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x))
    return entered


def _ascent(problem: Problem, candidate: Candidate) -> Tensor:
    """The Lagrangian's gradient in `u`, through the inverse of the matrix that gives the AQNM's beams."""
    assert candidate.downlink is not None
    link, (u, _, _, _, levels, costs, _) = problem.link, candidate.downlink
    total = None if costs is None else costs.total
    # Tensors that were made in inference mode cannot enter a graph, but their copies can.
    with torch.inference_mode(False), torch.enable_grad(), _own_graph():
        own, u, levels, price = map_tensors(torch.clone, (link, u, levels.nan_to_num(posinf=0), total))
        radiated = band_mean(row_power(u.requires_grad_()))
        lagrangian = (levels * user_rates(true_reception(own, u))).sum() - (
            radiated if price is None else price * radiated
        ).sum()
        gradient = torch.autograd.grad(lagrangian, u)[0] * (link.subcarriers / 2)
    dual_powers = spread_by_adcs(link, candidate.dual_powers)
    weights = noise_weights(link, dual_powers, total) * candidate.active[:, None]
    whitened, inverse, _, _ = woodbury(link.channel, weights, 1 / dual_powers)
    gradient = gradient * weights[..., None]
    return gradient - whitened @ (inverse @ (link.channel @ gradient))
