"""Q-GPI-EEM unrolled into a trainable layer."""

import os
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recompute

from torch_qmimo.model.settings import NOT_NEGATIVE, Setting, Value, as_channel, check_count, store
from torch_qmimo.model.system import System
from torch_qmimo.solvers import unrolled_steps as steps
from torch_qmimo.solvers.backend import Backend, check_backend, use_fused
from torch_qmimo.solvers.base import Problem, Solution, Solver, choose_floor, conclude, fixed_effort
from torch_qmimo.solvers.checkpoint import read_controller, write_controller
from torch_qmimo.solvers.controller import Controller


class UnrolledQGPIEEM(Solver):
    """A fixed number of Q-GPI-EEM iterations whose step sizes, ρ and gain on μ are learned.

    Rows of `w` are exactly zero for antennas that are off and the EE is the true one, in training as
    in evaluation. While its weights train, `rates`, `power` and `energy_efficiency` also carry a
    straight-through gradient for the antenna choice. Otherwise gradients are exact for the chosen set.

    Args:
        min_sum_rate: `[...]`, a floor on the sum rate. `feasible` says where it is met.
        safeguard: also try the best single antenna and user, and where the floor is missed the
            fastest iterate. These have no weights, so leave it off for training.
        activation_checkpointing: recompute each layer in the backward pass, to save memory.
        backend: as for `QGPIEEM`.

    >>> import torch_qmimo as qm
    >>> h, system = qm.Scenario().sample(4)
    >>> UnrolledQGPIEEM.pretrained(system)(h, min_sum_rate=10.0).feasible
    tensor([True, True, True, True])
    """

    min_sum_rate: Setting | None

    def __init__(
        self,
        system: System,
        num_layers: int = 10,
        *,
        min_sum_rate: Value | None = None,
        safeguard: bool = False,
        activation_checkpointing: bool = False,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(system)
        check_count("num_layers", num_layers)
        store(self, "min_sum_rate", min_sum_rate, NOT_NEGATIVE)
        self.controller = Controller(num_layers)
        self.safeguard = safeguard
        self.activation_checkpointing = activation_checkpointing
        self.backend = check_backend(backend)

    @property
    def num_layers(self) -> int:
        return len(self.controller.output_bias)

    @classmethod
    def pretrained(
        cls, system: System, checkpoint: str | os.PathLike[str] | None = None, **options: Any
    ) -> Self:
        """The shipped weights, or a file from `save` or `qmimo train`; in eval mode, with the safeguard on."""
        controller = read_controller(checkpoint)
        layer = cls(system, len(controller.output_bias), **{"safeguard": True, **options})
        layer.controller = controller
        return layer.eval()

    def save(self, path: str | os.PathLike[str], training: dict[str, Any] | None = None) -> None:
        """Writes the weights as JSON, with `training` as a record of how they were made."""
        write_controller(path, self.controller, training or {})

    def forward(
        self, h: Tensor, *, system: System | None = None, min_sum_rate: Value | None = None
    ) -> Solution:
        system, h = self._system(system), as_channel(h)
        floor = choose_floor("min_sum_rate", min_sum_rate, self.min_sum_rate)
        if use_fused(self.backend, h, system, floor, self.controller) and h.numel():
            from torch_qmimo.solvers import fused

            return fused.unroll(system, h, floor, self.controller, self.safeguard)
        return self._solve_in_torch(system, h, floor)

    def _solve(self, problem: Problem) -> Solution:
        link, floor = problem.link, problem.floors.sum_rate
        state = steps.start(link, floor)
        fastest = state.direction
        for layer in range(self.num_layers):
            arguments = (self.controller, layer, link, floor, state)
            if self.activation_checkpointing and torch.is_grad_enabled():
                state = recompute(steps.advance, *arguments, use_reentrant=False)
            else:
                state = steps.advance(*arguments)
            if self.safeguard:
                fastest = steps.faster(fastest, state.direction)
        result = steps.finish(link, floor, state.direction, state.tau)
        if self.safeguard:
            result = steps.safeguarded(link, floor, result, fastest)
        solution = conclude(problem, fixed_effort(result.u, self.num_layers))
        if self.training and torch.is_grad_enabled() and self.controller.output_bias.requires_grad:
            return steps.with_gate_gradient(problem, solution, state)
        return solution
