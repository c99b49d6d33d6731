"""Q-GPI-EEM unrolled into a trainable layer."""

import os
from typing import Any, Self

import torch
from torch import Tensor

from torch_qmimo.model.settings import NOT_NEGATIVE, Setting, Value, check_count
from torch_qmimo.model.system import System, extensions_in_use
from torch_qmimo.solvers.backend import Backend, check_backend, run_fused
from torch_qmimo.solvers.base import LinkSolver
from torch_qmimo.solvers.problem import Problem, Request
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.unrolled.checkpoint import read_controller, write_controller
from torch_qmimo.solvers.unrolled.controller import Controller
from torch_qmimo.solvers.unrolled.finish import unroll
from torch_qmimo.solvers.unrolled.operator import unroll_as_operator


class UnrolledQGPIEEM(LinkSolver):
    """A fixed number of Q-GPI-EEM iterations whose step sizes, ρ and gain on μ are learned.

    Rows of `w` are exactly zero for antennas that are off and the EE is the true one, in training as
    in evaluation. While its weights train, `rates`, `power` and `energy_efficiency` also carry a
    straight-through gradient for the antenna choice. Otherwise gradients are exact for the chosen set.

    Args:
        min_sum_rate: `[...]`, a floor on the sum rate. `feasible` says where it is met.
        safeguard: also try the best single antenna and user, and rerun samples that miss their floor
            with a higher aim. That hides the layers' mistakes, so leave it off for training.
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
        self.store("min_sum_rate", min_sum_rate, NOT_NEGATIVE)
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
        """The shipped weights or a file of your own, in eval mode and with the safeguard on."""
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
        system, h = self._inputs(h, system)
        request = Request(self.min_sum_rate).overridden(min_sum_rate=min_sum_rate)
        return run_fused(
            self.backend,
            lambda fused: fused.unroll(
                system, h, request.min_sum_rate, self.controller.weights(), self.safeguard
            ),
            h,
            system,
            request.min_sum_rate,
            self.controller,
            unsupported=extensions_in_use(system),
        ) or self._solve_in_torch(system, h, request)

    def _solve(self, problem: Problem) -> Solution:
        weights, differentiating = self.controller.weights(), torch.is_grad_enabled()
        gate_gradient = self.training and differentiating and weights.output_bias.requires_grad
        if torch.compiler.is_compiling():
            return unroll_as_operator(problem, weights, self.safeguard, gate_gradient)
        recompute = self.activation_checkpointing and differentiating
        return unroll(problem, weights, self.safeguard, gate_gradient, recompute)
