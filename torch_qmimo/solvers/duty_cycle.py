"""Any solver, on a station that sends in bursts and sleeps between them."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_qmimo.algorithms.duty import Cycle, search_duty
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, Value, as_setting, check
from torch_qmimo.model.solution import Solution
from torch_qmimo.presets import sleep_preset
from torch_qmimo.solvers.base import Solver, uncompiled
from torch_qmimo.solvers.multi_antenna import MultiAntennaUsers

_STATE = ("watts", "transition seconds", "transition joules")


class DutyCycle(nn.Module):
    """Sends for a share of each period, the duty d, and sleeps for the rest, with the fewest mean watts.

    Floors are means over time, so the solver is asked for floor/d. If it then draws P, the mean watts are
    d·P + (1 − d)·sleep watts + transition joules/period. The pause must last at least the transition time.
    Sending all the time is one of the choices. A call takes at most 20 solves, and one for a solver that
    takes no floors. A price or weights shape what the solver sends, but do not choose the duty.

    The result has `solution`, which holds while sending; `duty [...]`; `sleep_state [...]`, an index into
    `sleep_states` or −1 for no sleep; `mean_rates [..., K]`; and `mean_power [...]`. A demand out of reach
    has a duty of 1, and is flagged in `solution.feasible`. With no demand the duty is 0, but the station
    still wakes once in each period.

    Args:
        solver: any `Solver`, such as `MinPower`, the layer or `MultiAntennaUsers`.
        sleep_states: a list of `(watts, transition seconds, transition joules)` of the whole station, or the
            name of a `PowerModel.preset` that has them. A transition covers falling asleep and waking.
        period: in seconds.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario.site("tr38.864", users=2, max_antenna_power=None).sample(1)
        >>> bursts = qm.DutyCycle(qm.MinPower(system, effort="fast"), sleep_states="tr38.864", period=0.02)
        >>> out = bursts(h, min_user_rate=0.1)
        >>> out.sleep_state, out.mean_rates.round(decimals=3)
        (tensor([1]), tensor([[0.1000, 0.1000]]))
    """

    def __init__(self, solver: Solver, sleep_states: str | Sequence[Sequence[float]], period: float) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must be a Solver, such as MinPower(system), got {type(solver).__name__}")
        self.solver = solver
        self.sleep_states, self.period = read_sleep(sleep_states, period)

    @uncompiled
    def forward(
        self,
        h: Tensor,
        *,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        **keywords: Any,
    ) -> Cycle:
        """Floors replace the solver's own. `h` and other keywords, such as `system`, go to the solver."""
        inner = self.solver.solver if isinstance(self.solver, MultiAntennaUsers) else self.solver
        given = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        demands = {name: getattr(inner, name, None) if x is None else x for name, x in given.items()}
        if all(x is None for x in demands.values()):
            raise ValueError("DutyCycle needs min_sum_rate or min_user_rate: with no demand, it only sleeps")
        named = inspect.signature(inner.forward).parameters
        takes_any = any(x.kind is x.VAR_KEYWORD for x in named.values())
        taken = [name for name, x in demands.items() if x is not None and (takes_any or name in named)]

        def solve(floors: Mapping[str, Any]) -> Solution:
            return self.solver(h, **{name: floors[name] for name in taken}, **keywords)

        has_outage = getattr(inner, "outage", None) is not None
        sleep = read_sleep(self.sleep_states, self.period)
        return search_duty(solve, demands, *sleep, takes_floors=bool(taken), has_outage=has_outage)


def read_sleep(states: Any, period: Any) -> tuple[list[list[float]], float]:
    """The states and the period as checked numbers."""
    if not isinstance(period := as_setting("the sleep period", period, POSITIVE), float) and period.ndim:
        raise ValueError(f"the sleep period must be one number of seconds, got shape {tuple(period.shape)}")
    try:
        table = np.array(sleep_preset(states) if isinstance(states, str) else states, float)
    except (TypeError, ValueError):
        if isinstance(states, str):
            raise
        table = np.empty(0)
    if table.shape[1:] != (len(_STATE),) or not table.size:
        raise ValueError(
            f"sleep_states must list states of three numbers ({', '.join(_STATE)}), got {states!r}"
        )
    for (index, column), value in np.ndenumerate(table):
        check(f"the {_STATE[column]} of sleep state {index}", float(value), NOT_NEGATIVE)
    return table.tolist(), float(period)
