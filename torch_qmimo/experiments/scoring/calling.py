"""Calls a method of any kind, so that it cannot disturb the others."""

import copy
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_qmimo.methods import Method, call_solver, describe_failure
from torch_qmimo.model.goal import GoalModule
from torch_qmimo.model.inputs import as_matrices
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System, numeric_fields
from torch_qmimo.solvers.base import Solver
from torch_qmimo.solvers.multi_antenna import MultiAntennaUsers


def call(
    method: Method,
    h: Tensor,
    system: System,
    options: Mapping[str, Any],
    seed: int | None,
    streams: int | None,
) -> tuple[Any, Any, float]:
    """The solver, whatever it returned, and its seconds. `seed` makes a user's random numbers repeatable.

    With `streams`, the users have several antennas, and the method runs inside `MultiAntennaUsers`.
    """
    if method.is_built_in:
        with torch.no_grad():
            return _call(method, h, system, options, streams)
    tensors = {id(x): x.detach().clone() for _, _, x in numeric_fields(system) if isinstance(x, Tensor)}
    options = {name: x.clone() if isinstance(x, Tensor) else copy.copy(x) for name, x in options.items()}
    # Gradients stay on, because a precoder may be found by gradient descent.
    with torch.random.fork_rng([], enabled=seed is not None), torch.enable_grad():
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        try:
            return _call(method, h.detach().clone(), copy.deepcopy(system, tensors), options, streams)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(describe_failure(error)) from error


def precoder_in(returned: Any) -> Tensor:
    w = returned.w if isinstance(returned, Solution) else returned
    if not isinstance(w, Tensor | np.ndarray):
        raise ValueError(f"it must return a precoder w or a Solution, and returned {type(w).__name__}")
    return as_matrices("w", w, "antennas, users").detach()


class _AsSolver(Solver):
    """A user's function or module, with its options."""

    def __init__(self, system: System, method: Any, options: Mapping[str, Any]) -> None:
        super().__init__(system)
        self.method, self.options = method, options

    def precode(self, h: Tensor, system: System) -> Tensor:
        return precoder_in(call_solver(self.method, h, system, self.options))


def _call(
    method: Method, h: Tensor, system: System, options: Mapping[str, Any], streams: int | None
) -> tuple[Any, Any, float]:
    solver, keywords = (method.build(system, **options), {}) if method.is_built else (method.source, options)
    with _evaluating(solver):
        start = _clock(h.device)
        if streams is None or isinstance(solver, MultiAntennaUsers):
            returned = call_solver(solver, h, system, keywords)
        elif isinstance(solver, GoalModule) and isinstance(solver, Solver):
            returned = MultiAntennaUsers(solver, streams)(h, system=system, **keywords)
        elif streams > 1 and (shared := options.keys() & {"min_user_rate", "user_weights"}):
            raise ValueError(f"it sees each stream as a user, so it cannot be given a user's {min(shared)}")
        else:
            is_ready = isinstance(solver, Solver) and not keywords
            inner = solver if is_ready else _AsSolver(system, solver, keywords)
            returned = MultiAntennaUsers(inner, streams)(h, system=system)
        return solver, returned, _clock(h.device) - start


def _clock(device: torch.device) -> float:
    """Once the device has done the work that was queued for it."""
    torch.get_device_module(device).synchronize(device)
    return time.perf_counter()


@contextmanager
def _evaluating(solver: Any) -> Iterator[None]:
    """In training mode, a network would drop units, and learn its statistics from the test channels."""
    training = [x for x in solver.modules() if x.training] if isinstance(solver, nn.Module) else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
