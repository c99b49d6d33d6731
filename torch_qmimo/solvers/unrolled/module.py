"""Q-GPI-EEM unrolled into a trainable layer."""

import os
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_qmimo.algorithms.calls import solve, solve_unrolled, solve_with_history
from torch_qmimo.algorithms.unrolled.clipping import clipped
from torch_qmimo.algorithms.unrolled.controllers import CONTROLLERS, is_stock
from torch_qmimo.algorithms.unrolled.history import History
from torch_qmimo.algorithms.unrolled.layer import Steps
from torch_qmimo.algorithms.unrolled.stack import Mode, Stack
from torch_qmimo.model.goal import GOAL_FIELDS, GoalModule, GoalSettings
from torch_qmimo.model.settings import Value, check_count
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.solvers.backend import Backend, check_backend, run_on
from torch_qmimo.solvers.base import LinkSolver, uncompiled
from torch_qmimo.solvers.unrolled.checkpoint import load_weights, read_weights, write_weights
from torch_qmimo.solvers.unrolled.compiled_graph import unroll_as_operator

_STEPS = {name: getattr(Steps, name) for name in ("direction_step", "select_antennas", "power_step")}


class UnrolledQGPIEEM(LinkSolver, GoalModule, Steps):
    """A fixed number of Q-GPI-EEM iterations whose step sizes, ρ and μ are learned.

    It raises Σₖ weightₖ·rateₖ / watts, subject to the floors, and is differentiable in `h` and the system.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.
    The floors and the weights can also be given in the call.

    Rows of `w` are exactly zero for antennas that are off and the EE is the true one, in training as
    in evaluation. Gradients are exact for the start that wins and the antennas that it chose. While the
    weights train, `rates`, `power` and `energy_efficiency` also carry a straight-through gradient for that
    choice, and the layers aim at the floors themselves, and not half a percent above them.

    A subclass may override `direction_step`, `select_antennas` and `power_step`, and add parameters.

    `converged` is false where a floor is missed. With one start and no safeguard, it is also false where
    a closed-form confidence test fails for the choice of antennas or users.

    Args:
        controller: what chooses each layer's step parameters. `"networks"` chooses them for each sample.
            `"scalars"` learns four numbers for each layer: ρ, two step sizes and the gate's threshold. Your
            own module is called once in each layer with the state, and returns a dict of step parameters.
        min_sum_rate: `[...]`, a floor on the sum rate. `feasible` says where the floors are met on `h`.
        min_user_rate: `[..., K]`, a floor on each user's rate.
        user_weights: `[..., K]`: maximise the weighted sum rate per watt. Reported figures stay unweighted.
        watt_price: `[...]`, in bit/s/Hz for each watt: maximise the weighted sum rate less the price of the
            watts, as `MaxRate` does, in place of their ratio.
        starts: an amount of work. Up to 4 is a local search over antennas and users, and a second run of the
            layers on what it finds. Each doubling adds a wider search and one more run. The best run is kept.
        safeguard: give 4 starts to a sample that fails the confidence test or misses a floor, and `MaxEE`'s
            search to one that still misses. Without it, the work does not depend on the data. It hides the
            layers' mistakes, so leave it off for training.
        clip_gradients: in the backward pass, scale down a sample's gradient where it is many times that of
            the rest of its batch. Such a gradient is true, but would decide a training step alone.
        activation_checkpointing: recompute each layer in the backward pass, to save memory.
        backend: `"auto"` uses CPU kernels that have been compiled, and compiles them for a long job.
            `"torch"` or `"fused"` insists. `"fused"` refuses steps, a controller or hooks of your own.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=4, snr_db=20).sample(3)
        >>> out = qm.UnrolledQGPIEEM.pretrained(system)(h.requires_grad_(), min_sum_rate=5.0)
        >>> out.w.shape, out.feasible
        (torch.Size([3, 16, 4]), tensor([True, True, True]))
        >>> qm.EfficiencyLoss(system, min_sum_rate=5.0)(h, out.w).backward()
        >>> h.grad.shape
        torch.Size([3, 4, 16])
    """

    controller: nn.Module

    def __init__(
        self,
        system: System,
        num_layers: int = 10,
        *,
        controller: str | nn.Module = "networks",
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
        watt_price: Value | None = None,
        starts: int = 1,
        safeguard: bool = False,
        clip_gradients: bool = False,
        activation_checkpointing: bool = False,
        backend: Backend = "auto",
    ) -> None:
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        super().__init__(system, **floors, user_weights=user_weights, watt_price=watt_price)
        check_count("starts", starts)
        check_count("num_layers", num_layers)
        if not isinstance(controller, nn.Module):
            if not isinstance(controller, str) or controller not in CONTROLLERS:
                raise ValueError(f"controller must be 'networks', 'scalars' or a module, got {controller!r}")
            controller = CONTROLLERS[controller](num_layers)
        self.controller, self._num_layers = controller, num_layers
        if self.num_layers != num_layers:
            raise ValueError(f"the controller has {self.num_layers} layers, but num_layers is {num_layers}")
        self.starts = starts
        self.safeguard = safeguard
        self.clip_gradients = clip_gradients
        self.activation_checkpointing = activation_checkpointing
        self.backend = check_backend(backend)

    @property
    def num_layers(self) -> int:
        """The number of iterations."""
        return getattr(self.controller, "num_layers", self._num_layers)

    @classmethod
    def pretrained(
        cls, system: System, checkpoint: str | os.PathLike[str] | None = None, **options: Any
    ) -> Self:
        """The shipped weights or a file of your own, in eval mode and with the safeguard on.

        `controller="scalars"` loads the shipped scalars. A parameter that the file lacks is left as built.
        """
        stored = read_weights(checkpoint, options.get("controller"))
        if (depth := options.pop("num_layers", stored.num_layers)) != stored.num_layers:
            raise ValueError(
                f"these weights have {stored.num_layers} layers, so num_layers cannot be {depth}; "
                f"build {cls.__name__}(system, {depth}) and train it"
            )
        own = {} if stored.controller == "networks" else {"controller": stored.controller}
        layer = cls(system, depth, **{"safeguard": True, **own, **options})
        load_weights(layer, stored)
        return layer.eval()

    def save(self, path: str | os.PathLike[str], training: dict[str, Any] | None = None) -> None:
        """Writes the weights as JSON, with `training` as a record of how they were made."""
        write_weights(path, self, training or {})

    def forward(
        self,
        h: Tensor,
        *,
        system: System | None = None,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
        watt_price: Value | None = None,
        starts: int | None = None,
    ) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. Keywords replace the solver's own for this call."""
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        goal = self._goal(**floors, user_weights=user_weights, watt_price=watt_price)
        system, h, goal, stack, mode = call = self._call(h, system, goal, starts)
        if torch.compiler.is_compiling() and stack.weights is not None:
            return solve(partial(unroll_as_operator, stack.weights, mode, self.backend), system, h, goal)
        return _run_on(self.backend, h, solve_unrolled, *call)

    @uncompiled
    def solve_with_history(
        self, h: Tensor, *, system: System | None = None, starts: int | None = None, **goal: Value | None
    ) -> tuple[Solution, History]:
        """A call, which also returns what each layer did in the start that won. All of it carries gradients.

        The history has `rho`, `mu`, `step_size`, `tau_step`, `tau` and the precoder `w`, and the true
        `sum_rate`, `energy_efficiency`, `antennas_on`, `users_served`, `rates` and `power` of that `w`. Each
        has an axis of layers after the batch axes. The last layer's `w` has the final powers, so it is the
        solution's, unless the safeguard found a better one without the layers.
        """
        names = ("min_sum_rate", "min_user_rate", "user_weights", "watt_price")
        if unknown := goal.keys() - {*names}:
            raise TypeError(f"solve_with_history got an unexpected keyword argument {min(unknown)!r}")
        call = self._call(h, system, self._goal(**dict.fromkeys(names) | goal), starts)
        return run_on(self.backend, call[1], solve_with_history, *call)

    def _call(
        self, h: Tensor, system: System | None, goal: GoalSettings, starts: int | None
    ) -> tuple[System, Tensor, GoalSettings, Stack, Mode]:
        system, h = self._inputs(h, system)
        starts, differentiating = self.starts if starts is None else starts, torch.is_grad_enabled()
        check_count("starts", starts)
        stack = self._stack()
        mode = Mode(
            starts=int(starts),
            safeguard=bool(self.safeguard),
            training=self.training and differentiating and self._learns(stack),
            clipping=differentiating and bool(self.clip_gradients),
            recompute=self.activation_checkpointing and differentiating,
        )
        if mode.clipping and h.requires_grad and h.numel():
            h = clipped(h.reshape(-1, *h.shape[-2 - system.wideband :]))[0].view(h.shape)
        return system, h, goal, stack, mode

    def _stack(self) -> Stack:
        controller: Any = self.controller
        own = [name for name, x in _STEPS.items() if name in vars(self) or getattr(type(self), name) is not x]
        own += [] if is_stock(controller) else ["controller, or a hook on it"]
        if own and self.backend == "fused":
            raise ValueError(
                f"backend='fused' cannot run: no kernel knows this layer's own {own[0]}; use 'auto'"
            )
        weights = None if own else controller.weights()
        screening = getattr(controller if own else weights, "screening", None)
        return Stack(self, controller, self.num_layers, screening, weights)

    def _learns(self, stack: Stack) -> bool:
        if stack.weights is not None:
            return any(x.requires_grad for x in stack.weights)
        named = self.named_parameters()
        return any(
            x.requires_grad for name, x in named if name.partition(".")[0] not in ("system", *GOAL_FIELDS)
        )


# A user's own code cannot enter the operator of `compiled_graph.py`, so a compiled graph breaks around it.
_run_on = uncompiled(run_on)
