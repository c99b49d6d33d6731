"""The base class of all solvers, and the one that the built-in solvers share."""

from collections.abc import Callable
from functools import wraps
from typing import ClassVar, ParamSpec, TypeVar

import torch
from torch import Tensor

from torch_qmimo.algorithms.calls import score, solve
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.model.inputs import as_channel
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import FIELD_NAMES, System, SystemModule, fields_in_use

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Solver(SystemModule):
    """The base class for a solver of your own: override `precode`, and a call gives a scored `Solution`.

    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.
    The score honours every field of the system. A precoder that exceeds `max_power` or `max_antenna_power`
    is scored as it is, and marked as not `feasible`. `system=` in the call overrides the solver's own.

    Attributes:
        label: its name in tables and plots. The default is the name of the class.
        refuses: the arguments of `System` and `PowerModel` that `precode` cannot handle, such as
            `("wideband", "code")`. A system that sets one is an error, and so is any other name.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> class Matched(qm.Solver):
        ...     def precode(self, h, system):
        ...         return h.mH / h.norm(dim=(-2, -1), keepdim=True)
        >>> ideal = qm.System(torch.inf, torch.inf, max_power=6.0, noise_power=1.0)
        >>> Matched(ideal)(torch.eye(2, 4)).rates
        tensor([2., 2.])
    """

    label: ClassVar[str | None] = None
    refuses: ClassVar[tuple[str, ...]] = ()

    def precode(self, h: Tensor, system: System) -> Tensor:
        """`w [..., N, K]` for a complex `h [..., K, N]`. Both have a subcarrier axis if `system.wideband`."""
        raise NotImplementedError(f"{type(self).__name__} must override precode(h, system)")

    def forward(self, h: Tensor, *, system: System | None = None) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. `system` replaces the solver's own for this call."""
        system, h = self._inputs(h, system)
        return score(system, h, self.precode(h, system))

    def _inputs(self, h: Tensor, system: System | None) -> tuple[System, Tensor]:
        system = self._system(system)
        return system, as_channel(h, system)

    def _system(self, override: System | None) -> System:
        system = super()._system(override)
        refuses = (self.refuses,) if isinstance(self.refuses, str) else self.refuses
        for name in refuses:
            if name not in FIELD_NAMES:
                raise ValueError(
                    f"{type(self).__name__}.refuses names {name!r}, which is no field of a System or its "
                    f"PowerModel; they are {', '.join(FIELD_NAMES)}"
                )
            if name in fields_in_use(system):
                raise ValueError(f"{type(self).__name__} cannot honour the system's {name}")
        return system


def uncompiled(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes `torch.compile` run the method as it is: loops that stop on values cannot be one graph.

    Unlike `torch.compiler.disable` as a decorator, this does not load the compiler at import.
    """

    @wraps(method)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (torch.compiler.disable(method) if torch.compiler.is_compiling() else method)(*args, **kwargs)

    return wrapper


class LinkSolver(Solver):
    """A solver that works on a flat `Problem`, in the units of `model.link`."""

    def precode(self, h: Tensor, system: System) -> Tensor:
        """Only the precoder of a call, `w [..., N, K]` or `[..., S, N, K]`."""
        return self(h, system=system).w

    @uncompiled
    def forward(self, h: Tensor, *, system: System | None = None) -> Solution:
        """Solves `h [..., K, N]` or `[..., S, K, N]`. `system` replaces the solver's own for this call."""
        return solve(self._solve, *self._inputs(h, system), {})

    def _solve(self, problem: Problem) -> Solution:
        raise NotImplementedError
