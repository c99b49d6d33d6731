"""The picture of one solution: its access points, its antennas, its users and its watts."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_qmimo.experiments.config import expect_choices
from torch_qmimo.experiments.pictures.notes import dac_notes, floor_words
from torch_qmimo.experiments.pictures.style import Format, picture, wrap
from torch_qmimo.experiments.scoring.metrics import Basis, basis_notes
from torch_qmimo.experiments.scoring.radiation import active_points, by_point, hardware_of, radiated_watts
from torch_qmimo.model.goal import meets
from torch_qmimo.model.limits import LIMIT_TOLERANCE
from torch_qmimo.model.rates import SERVED_RATE
from torch_qmimo.model.settings import (
    NOT_NEGATIVE,
    POSITIVE,
    Rule,
    Value,
    as_setting,
    batch_shape,
    check,
    like,
)
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.model.watts import amplifier_draw, circuit_power

_BLUE, _RED = "#0072b2", "#d55e00"
# The relative size of each, side by side and stacked.
PANELS = {"map": (6, 5), "points": (4, 3), "antennas": (5, 3), "users": (3, 3), "watts": (2, 2)}
_FINITE = Rule("finite", lambda x: abs(x) < np.inf)
_ONE_ROW: dict[str, Any] = {"ncols": 5, "handlelength": 0.8, "handletextpad": 0.3, "columnspacing": 0.8}
_SHADES = LinearSegmentedColormap.from_list("watts", ["#cfe6f5", _BLUE, "#00263b"])


def choose_panels(only: str | Sequence[str], system: System, has_map: bool = False) -> list[str]:
    """By default the radiated watts are shown once, and again by antenna if the antennas have limits."""
    views = ["map"] * has_map + ["points"] * (system.access_points is not None) + ["antennas"]
    usual = [views[0], *["antennas"] * (system.max_antenna_power is not None), "users", "watts"]
    return expect_choices("only", only or usual, [*views, "users", "watts"])


@torch.no_grad()
def plot_solution(
    solution: Solution,
    system: System,
    sample: int = 0,
    *,
    min_user_rate: Value | None = None,
    min_sum_rate: Value | None = None,
    bandwidth: float = 100e6,
    title: str | None = None,
    only: str | Sequence[str] = (),
    width: str | float = "page",
    math: bool = False,
    point_positions: Value | None = None,
    user_positions: Value | None = None,
) -> Figure:
    """Each antenna's power against its limit, each user's rate against its floor, and where the watts go.

    Access points take the place of the antennas, unless those have limits too: as bars, or on a map.

    Args:
        solution: a solver's result.
        system: the one that it was computed for.
        sample: which one of the batch, counting from 0 in row-major order.
        min_user_rate: `[..., K]`, the floors to show, in bit/s/Hz, as they were given to the solver.
        min_sum_rate: `[...]`, likewise.
        bandwidth: in Hz, for the figures in Mbit/J and Mbit/s, which count the power model's `data_share`.
        only: draw just these of the panels `"map"`, `"points"`, `"antennas"`, `"users"` and `"watts"`.
        width: `"page"` or `"column"` of a journal, or inches.
        math: typeset what stands between dollar signs in the title.
        point_positions: `[..., L, 2]`, in metres, to show the access points on a map. A height is ignored.
        user_positions: `[..., K, 2]`, to show the users there too.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario.site("macro", users=4).sample(2)
        >>> len(qm.plot_solution(qm.QRZF(system)(h), system, sample=1).axes)
        3
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a torch_qmimo.Solution, got {type(solution).__name__}")
    if point_positions is None and user_positions is not None:
        raise ValueError("user_positions needs point_positions")
    if point_positions is not None and system.access_points is None:
        raise ValueError("point_positions needs a system with access_points")
    names = choose_panels(only, system, has_map=point_positions is not None)
    check("bandwidth", bandwidth, POSITIVE)
    batch, users = tuple(solution.power.shape), solution.rates.shape[-1]
    if not isinstance(sample, int | np.integer) or not 0 <= sample < prod(batch):
        raise ValueError(f"sample must be a whole number from 0 to {prod(batch) - 1}, got {sample!r}")
    index = tuple(int(i) for i in np.unravel_index(sample, batch))

    def pick(name: str, value: Any, *last: int, rule: Rule = NOT_NEGATIVE) -> Any:
        if value is None:
            return None
        value = like(as_setting(name, value, rule), solution.rates)
        if batch_shape(batch, {name: (value, last[0] if last else None)}) != batch:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, and the solution's batch is {batch}")
        return value.expand((*batch, *last))[index].cpu()

    def locate(name: str, value: Any, count: int) -> list[Tensor]:
        value = like(as_setting(name, value, _FINITE), solution.rates)
        if value.shape[-2:] not in ((count, 2), (count, 3)):
            raise ValueError(f"{name} must be [..., {count}, 2], got {list(value.shape)}")
        return [pick(name, value[..., axis], count, rule=_FINITE) for axis in range(2)]

    every_radiated, parts, every_used = _watts(solution, system)
    radiated, used = every_radiated[index].cpu(), every_used[index]
    one = Solution(*(field[index].detach().cpu() for field in solution))
    floors, sum_floor = pick("min_user_rate", min_user_rate, users), pick("min_sum_rate", min_sum_rate)
    missed = torch.zeros(users, dtype=torch.bool) if floors is None else ~meets(one.rates, floors)
    form, basis = Format(width, math=math), Basis.of(system, bandwidth)
    mbit, notes = basis.mbit_per_unit, [*dac_notes(system), *basis_notes([basis._asdict()])]
    if floors is not None:
        notes.insert(0, f"Floor: {floor_words('min_user_rate', floors)}")
    summary = _summary(one, sum_floor, basis) + "; over the power budget" * bool(used > 1 + LIMIT_TOLERANCE)
    side_by_side = form.inches() > 6
    widths, heights = zip(*(PANELS[name] for name in names), strict=True)
    with picture(form, 2.4 if side_by_side else 0.3 + 0.65 * sum(heights), title, summary, *notes) as figure:
        if side_by_side:
            panels: dict[Any, Any] = figure.subplot_mosaic([[*names]], width_ratios=widths)
        else:
            panels = figure.subplot_mosaic([[name] for name in names], height_ratios=heights)
        if {"map", "points"} & {*names}:
            watts, awake = by_point(system, radiated), active_points(system, one)
            count = f"{awake.sum()} of {len(awake)} points on, with {one.antennas_on} antennas"
        if axes := panels.get("map"):
            _draw_points(axes, locate("point_positions", point_positions, len(awake)), watts, awake)
            if user_positions is not None:
                served = one.rates > SERVED_RATE
                _draw_users(axes, locate("user_positions", user_positions, users), served, missed)
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), **_ONE_ROW)
            axes.set(xlabel=f"x (m)\n{count}", ylabel="y (m)")
        if axes := panels.get("points"):
            limits = pick("max_access_point_power", system.max_access_point_power, len(awake))
            _draw_radiated(axes, watts, limits, f"Access point\n{count}")
        if axes := panels.get("antennas"):
            limits = pick("max_antenna_power", system.max_antenna_power, len(radiated))
            _draw_radiated(axes, radiated, limits, f"Antenna\n{one.antennas_on} of {len(radiated)} on")
        if axes := panels.get("users"):
            _draw_against(axes, one.rates, floors, missed, "Floor")
            axes.set(xlabel="User", ylabel="Rate (bit/s/Hz)")
            right = axes.secondary_yaxis("right", functions=(lambda x: x * mbit, lambda x: x / mbit))
            right.set_ylabel("Rate (Mbit/s)")
        if axes := panels.get("watts"):
            _draw_watts(axes, {name: float(x[index]) for name, x in parts.items()}, side_by_side)
    return figure


def _watts(solution: Solution, system: System) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    """What each antenna radiates, the parts of the consumed power, and the share of the budget."""
    mismatch = ValueError("the solution was not computed for this system, which would draw other watts")
    if solution.w.ndim != solution.power.ndim + (3 if system.wideband else 2):
        raise mismatch
    link = hardware_of(system, solution)
    radiated = radiated_watts(system, link, solution.w)
    shares = radiated / like(system.max_power, radiated)[..., None]
    chains = (link.antenna_power * solution.active).sum(-1)
    points = circuit_power(link, solution.active) - link.fixed_power - chains
    parts = {
        "Always drawn": link.fixed_power,
        **({} if link.point_power is None else {"Access points": points}),
        "RF chains, DACs": chains,
        "Amplifier losses": link.amplifier_power * amplifier_draw(link, shares).sum(-1) - radiated.sum(-1),
        "Radiated": radiated.sum(-1),
    }
    total = torch.stack(list(parts.values())).sum(0)
    if total.shape != solution.power.shape or not torch.allclose(total, solution.power, rtol=1e-3):
        raise mismatch
    return radiated, parts, link.limits.usage(shares)


def _summary(one: Solution, sum_floor: Tensor | None, basis: Basis) -> str:
    floor = ""
    if sum_floor is not None:
        floor = f", {'meeting' if meets(one.sum_rate, sum_floor) else 'missing'} its floor of {sum_floor:.3g}"
    in_mbit = f"{one.energy_efficiency * basis.mbit_per_unit:.4g} Mbit/J at {basis.bandwidth_mhz:g} MHz"
    return (
        f"EE {one.energy_efficiency:.3g} bit/J/Hz ({in_mbit}); "
        f"sum SE {one.sum_rate:.3g} bit/s/Hz{floor}; {one.users_served} of {len(one.rates)} users served"
    )


def _draw_points(axes: Axes, places: Sequence[Tensor], radiated: Tensor, active: Tensor) -> None:
    x, y = places
    look: dict[str, Any] = {"marker": "^", "s": 45, "linewidths": 0.5}
    shaded = axes.scatter(
        x[active], y[active], c=radiated[active], cmap=_SHADES, vmin=0, edgecolors="black", label="On", **look
    )
    axes.scatter(x[~active], y[~active], facecolors="none", edgecolors="0.5", label="Asleep", **look)
    axes.figure.colorbar(shaded, axes.inset_axes((1.03, 0, 0.04, 1)), label="Radiated power (W)")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_users(axes: Axes, places: Sequence[Tensor], served: Tensor, missed: Tensor) -> None:
    kinds = {
        "User": (served & ~missed, "o", "black"),
        "Unserved": (~served & ~missed, "x", "0.5"),
        "Below floor": (missed, "x", _RED),
    }
    for label, (chosen, marker, colour) in kinds.items():
        if chosen.any():
            axes.plot(*(x[chosen] for x in places), marker, color=colour, markersize=2.5, label=label)


def _draw_radiated(axes: Axes, watts: Tensor, limits: Tensor | None, label: str) -> None:
    over = watts > (np.inf if limits is None else limits * (1 + LIMIT_TOLERANCE))
    _draw_against(axes, watts, limits, over, "Limit")
    axes.set(xlabel=label, ylabel="Radiated power (W)")


def _draw_against(axes: Axes, values: Tensor, bounds: Tensor | None, broken: Tensor, name: str) -> None:
    places, faults = np.arange(len(values)), broken.tolist()
    colours, hatches = [_RED if x else _BLUE for x in faults], ["xxxxx" * x for x in faults]
    axes.bar(places, values.numpy(), color=colours, hatch=hatches)
    if bounds is not None:
        axes.stairs(
            bounds.numpy(), np.arange(len(values) + 1) - 0.5, baseline=None, color="black", label=name
        )
        axes.legend(loc="upper right", handlelength=1.5)
    axes.margins(x=0.01, y=0.15)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.grid(visible=False, axis="x")


def _draw_watts(axes: Axes, parts: dict[str, float], narrow: bool) -> None:
    watts = list(parts.values())
    bars = axes.barh([wrap(name, 0.65) if narrow else name for name in parts], watts, color=_BLUE)
    axes.bar_label(bars, [f"{x:.0f}" if x >= 100 else f"{x:.3g}" for x in watts], padding=2, fontsize=7)
    axes.set_xlabel(f"Power (W)\n{sum(watts):.4g} W in all")
    axes.margins(x=0.45)
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    axes.grid(visible=False, axis="y")
