"""The kernels that solve a whole call, with the arguments of `algorithms/calls.py`. None has a gradient."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_qmimo.accel import dinkelbach, unrolled
from torch_qmimo.accel.arrays import as_array, solve, solve_from
from torch_qmimo.accel.networks import controller_words
from torch_qmimo.algorithms.calls import flatten, prepare, restore
from torch_qmimo.algorithms.dinkelbach import Options, SumRateOptions
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.unrolled.layer_state import gate_layer
from torch_qmimo.algorithms.unrolled.networks import Weights
from torch_qmimo.algorithms.unrolled.safeguard import Trial, improve
from torch_qmimo.algorithms.unrolled.stack import Mode, Stack
from torch_qmimo.algorithms.unrolled.starts import Start, first_aim
from torch_qmimo.model.goal import GoalSettings
from torch_qmimo.model.link import with_band
from torch_qmimo.model.precision import in_full_precision
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System


def solve_eem(system: System, h: Tensor, options: Options, from_rzf: bool) -> tuple[Solution, Tensor]:
    if _needs_gradient((h, system)):
        return NotImplemented
    kernel = dinkelbach.maximise_energy_efficiency
    return solve(kernel, system, h, {}, (options, from_rzf), history_length=options.max_iterations + 1)


def solve_sem(system: System, h: Tensor, options: SumRateOptions) -> Solution:
    if _needs_gradient((h, system)):
        return NotImplemented
    return solve(dinkelbach.maximise_sum_rate, system, h, {}, options)[0]


def solve_unrolled(system: System, h: Tensor, goal: GoalSettings, stack: Stack, mode: Mode) -> Solution:
    if not isinstance(weights := stack.weights, Weights) or _needs_gradient(
        (h, system, *weights, *goal.values())
    ):
        return NotImplemented
    screening = bool(weights.screening)
    arguments, words = _arguments(weights, mode, screening)
    aim = first_aim(screening, not mode.training)
    solution = solve(unrolled.unroll, system, h, goal, arguments, aim=aim, extra_words=words)[0]
    trusted = solution.converged & solution.feasible
    if mode.starts == 1 and (not mode.safeguard or trusted.all()):
        return solution._replace(converged=trusted)
    batch = trusted.shape
    flat = Solution(*(flatten(x, batch) for x in (with_band(system, solution.w), *solution[1:])))

    def improved(h: Tensor) -> Solution:
        problem = prepare(system, h, goal, batch)
        # Only a gradient would need the first start again.
        unused = Start(flat.rates > 0, flat.active, flat.power, flat.power)
        return improve(stack, mode, problem, Trial(unused, flat))

    return restore(in_full_precision(improved, h), system, batch)


def run_from(stack: Stack, mode: Mode, problem: Problem, start: Start, record: Any = None) -> Solution:
    if (
        not isinstance(weights := stack.weights, Weights)
        or record is not None
        or stack.needs_gradient(problem)
    ):
        return NotImplemented
    return solve_from(unrolled.unroll, problem, start, *_arguments(weights, mode, False))


def _arguments(weights: Weights, mode: Mode, screening: bool) -> tuple[tuple[Any, ...], int]:
    """Those of the layers' kernel, and the memory that its networks take."""
    depth, arrays = len(weights.output_bias), Weights(*(as_array(x, float) for x in weights))
    return (arrays, gate_layer(depth), mode.safeguard, screening), controller_words(depth)


def _needs_gradient(values: Iterable[object]) -> bool:
    """Whether autograd would follow any of these tensors or modules."""
    for value in values if torch.is_grad_enabled() else ():
        if isinstance(value, nn.Module):
            # Several times quicker than `parameters()` and `buffers()`, which matters for one channel.
            own: list[object] = [x for x in vars(value).values() if type(x) is Tensor]
            own += [*value._parameters.values(), *value._buffers.values(), *value._modules.values()]
            if own and _needs_gradient(own):
                return True
        elif isinstance(value, Tensor) and value.requires_grad:
            return True
    return False
