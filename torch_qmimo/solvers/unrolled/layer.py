"""Q-GPI-EEM unrolled into a trainable layer."""

import os
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torch_qmimo.model.link import with_band
from torch_qmimo.model.precision import full_precision
from torch_qmimo.model.settings import Setting, Value, check_count
from torch_qmimo.model.system import System, extensions_in_use
from torch_qmimo.solvers.backend import Backend, check_backend, needs_gradient, run_fused
from torch_qmimo.solvers.base import LinkSolver
from torch_qmimo.solvers.compilation import LAYER, STEP_GRADIENTS, STEPS
from torch_qmimo.solvers.problem import REQUEST_FIELDS, Problem, Request, flatten, prepare, restore
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.unrolled.checkpoint import read_controller, write_controller
from torch_qmimo.solvers.unrolled.compiled_graph import unroll_as_operator
from torch_qmimo.solvers.unrolled.controller import Controller
from torch_qmimo.solvers.unrolled.referral import refer
from torch_qmimo.solvers.unrolled.safeguard import unroll
from torch_qmimo.solvers.unrolled.steps import Mode


class UnrolledQGPIEEM(LinkSolver):
    """A fixed number of Q-GPI-EEM iterations whose step sizes, ρ and gain on μ are learned.

    It raises Σₖ weightₖ·rateₖ / watts, subject to the floors, and is differentiable in `h` and the system.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.
    The floors and the weights can also be given in the call.

    Rows of `w` are exactly zero for antennas that are off and the EE is the true one, in training as
    in evaluation. While its weights train, `rates`, `power` and `energy_efficiency` also carry a
    straight-through gradient for the antenna choice. Otherwise gradients are exact for the chosen set.

    `converged` is false where a floor is missed, or where a closed-form check doubts the choice of antennas
    or users. With the safeguard, such a sample goes to the search of `MaxEE`, which then sets `converged`.

    Args:
        min_sum_rate: `[...]`, a floor on the sum rate. `feasible` says where the floors are met.
        min_user_rate: `[..., K]`, a floor on each user's rate.
        user_weights: `[..., K]`: maximise the weighted sum rate per watt. Reported figures stay unweighted.
        safeguard: also try the best single antenna and user, rerun a sample that misses a floor with a higher
            aim, and search where that fails or the check doubts. It hides the layers' mistakes, so leave it
            off for training.
        activation_checkpointing: recompute each layer in the backward pass, to save memory.
        backend: `"auto"` uses compiled CPU kernels where they repay compiling, with or without gradients.
            `"torch"` or `"fused"` insists.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=4, snr_db=20).sample(3)
        >>> out = qm.UnrolledQGPIEEM.pretrained(system)(h.requires_grad_(), min_sum_rate=5.0)
        >>> out.w.shape, out.feasible
        (torch.Size([3, 16, 4]), tensor([True, True, True]))
        >>> out.energy_efficiency.log().mean().backward()
        >>> h.grad.shape
        torch.Size([3, 4, 16])
    """

    min_sum_rate: Setting | None
    min_user_rate: Setting | None
    user_weights: Setting | None
    # `UnrolledTraining` sets this, to cut the gradients of outlying samples.
    _steady = False

    def __init__(
        self,
        system: System,
        num_layers: int = 10,
        *,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
        safeguard: bool = False,
        activation_checkpointing: bool = False,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(system)
        check_count("num_layers", num_layers)
        settings = {
            "min_sum_rate": min_sum_rate,
            "min_user_rate": min_user_rate,
            "user_weights": user_weights,
        }
        for name, value in settings.items():
            self.store(name, value, REQUEST_FIELDS[name].rule)
        self.controller = Controller(num_layers)
        self.safeguard = safeguard
        self.activation_checkpointing = activation_checkpointing
        self.backend = check_backend(backend)

    @property
    def num_layers(self) -> int:
        """The number of iterations."""
        return self.controller.num_layers

    @classmethod
    def pretrained(
        cls, system: System, checkpoint: str | os.PathLike[str] | None = None, **options: Any
    ) -> Self:
        """The shipped weights or a file of your own, in eval mode and with the safeguard on."""
        controller = read_controller(checkpoint)
        layer = cls(system, controller.num_layers, **{"safeguard": True, **options})
        layer.controller = controller
        return layer.eval()

    def save(self, path: str | os.PathLike[str], training: dict[str, Any] | None = None) -> None:
        """Writes the weights as JSON, with `training` as a record of how they were made."""
        write_controller(path, self.controller, training or {})

    def forward(
        self,
        h: Tensor,
        *,
        system: System | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
    ) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. Keywords replace the solver's own for this call."""
        system, h = self._inputs(h, system)
        request = Request(self.min_sum_rate, self.min_user_rate, self.user_weights).overridden(
            min_sum_rate=min_sum_rate, min_user_rate=min_user_rate, user_weights=user_weights
        )
        in_torch = partial(self._solve_in_torch, system, h, request)
        if torch.compiler.is_compiling():
            return in_torch()
        if needs_gradient(h, system, self.controller, *request):
            found = run_fused(self.backend, STEP_GRADIENTS, in_torch, h)
        elif (
            extensions_in_use(system) or request.min_user_rate is not None or request.user_weights is not None
        ):
            found = run_fused(self.backend, STEPS, in_torch, h)
        else:
            found = run_fused(self.backend, LAYER, partial(self._solve_in_one_kernel, system, h, request), h)
        return found or in_torch()

    def _solve_in_one_kernel(self, system: System, h: Tensor, request: Request, fused: Any) -> Solution:
        safeguard, refers = bool(self.safeguard), self.controller.refers
        solution = fused.unroll(system, h, request.min_sum_rate, self.controller.weights(), safeguard, refers)
        if not (safeguard and refers) or solution.converged.all():
            return solution
        batch = solution.converged.shape
        flat = Solution(*(flatten(x, batch) for x in (with_band(system, solution.w), *solution[1:])))
        with full_precision(h):
            return restore(refer(prepare(system, h, request, batch, fused), flat), system, batch)

    def _solve(self, problem: Problem) -> Solution:
        weights, differentiating = self.controller.weights(), torch.is_grad_enabled()
        gate_gradient = self.training and differentiating and any(x.requires_grad for x in weights)
        steady, recompute = gate_gradient and self._steady, self.activation_checkpointing and differentiating
        mode = Mode(bool(self.safeguard), self.controller.refers, gate_gradient, steady, recompute)
        return (unroll_as_operator if torch.compiler.is_compiling() else unroll)(problem, weights, mode)
