"""What each metric is called in a picture and in a table. Importing this does not load torch."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from torch_qmimo.model.system import System

Row = dict[str, Any]
SHANNON = "Shannon"


class Metric(NamedTuple):
    name: str
    unit: str = ""
    style: str = ".2f"

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def is_share(self) -> bool:
        return self.style.endswith("%")


METRICS = {
    "energy_efficiency": Metric("EE", "bit/J/Hz"),
    "mbit_per_joule": Metric("Mean EE", "Mbit/J", ".1f"),
    # All bits over all joules, as a meter would show it. The two above are means of each channel's ratio.
    "overall_energy_efficiency": Metric("Overall EE", "bit/J/Hz"),
    "overall_mbit_per_joule": Metric("Overall EE", "Mbit/J", ".1f"),
    "sum_rate": Metric("Sum SE", "bit/s/Hz"),
    "mbit_per_second": Metric("Sum rate", "Mbit/s", ".1f"),
    "users_served": Metric("Users served"),
    "antennas_on": Metric("Antennas on", style=".1f"),
    "points_on": Metric("Points on", style=".1f"),
    "power": Metric("Power", "W"),
    "duty": Metric("Duty", style=".1%"),
    "lower_bound": Metric("Lower bound", "W"),
    "gap_percent": Metric("Gap, at most", "%"),
    "net_rate": Metric("Net rate", "bit/s/Hz"),  # the sum SE less the price of the watts
    "milliseconds": Metric("Time", "ms a channel"),
    "iterations": Metric("Iterations", style=".1f"),
    "converged": Metric("Converged", style=".1%"),
    "feasible": Metric("Feasible", style=".1%"),
    "within_budget": Metric("Within budget", style=".1%"),
    "floors_met": Metric("Floors met", style=".1%"),
    "selection_ratio": Metric("Antennas kept on", style=".1%"),
    "mu": Metric("μ", "bit/J/Hz"),
    "settled": Metric("Channels with μ settled", style=".1%"),
    "overestimate_percent": Metric("Overestimate of the sum SE", "%"),
    "sinr_db": Metric("SINR of served users", "dB"),
    "bit_error_rate": Metric("Bit error rate of served users", style=".2e"),
}
# Points are counted only where a system names them.
HARDWARE = ("points_on", "antennas_on", "power")
SUMMARY = ("energy_efficiency", "sum_rate", "users_served", *HARDWARE)
# These exist only with a setting.
ON_REQUEST = {"duty": "a sleep_period", "lower_bound": "--prove", "gap_percent": "--prove"}
# Each is the other metric times the bandwidth in MHz and the share of the time that carries data.
_IN_MBIT = {
    "energy_efficiency": "mbit_per_joule",
    "overall_energy_efficiency": "overall_mbit_per_joule",
    "sum_rate": "mbit_per_second",
}
SERVICE = (*chain(*_IN_MBIT.items()), "users_served", "floors_met")
LINK = ("sinr_db", *SERVICE, "bit_error_rate")
# Other ways to score a precoder than the one that it was designed for. Their metrics start with these names.
VIEWS = {"aqnm": "AQNM", "closed_form": "Closed form", "delivered": "Delivered", "measured": "Measured"}
METRICS |= {
    f"{view}_{key}": METRICS[key]._replace(
        name=f"{METRICS[key].name}, {name if name.isupper() else name.lower()}"
    )
    for view, name in VIEWS.items()
    for key in LINK
}
PREFIXES = ("", *(f"{view}_" for view in VIEWS))


def with_service(metrics: Iterable[str]) -> list[str]:
    """Adds the sum SE and the users served to any EE, which alone favours serving almost nobody."""
    metrics = list(metrics)
    for prefix in PREFIXES:
        if any(prefix + x in metrics for x in SERVICE if "bit/J" in METRICS[x].unit):
            metrics += [f"{prefix}sum_rate"] * (f"{prefix}mbit_per_second" not in metrics)
            metrics += [f"{prefix}users_served"]
    return list(dict.fromkeys(metrics))


class Basis(NamedTuple):
    """What a row's figures rest on, as its columns."""

    bandwidth_mhz: float
    data_share: float
    rates_counted: str  # `SHANNON`, or the code that carries them

    @classmethod
    def of(cls, system: "System", bandwidth: float) -> "Basis":
        share = system.power_model.data_share
        if not isinstance(share, float) and (share := share.unique()).numel() > 1:
            raise ValueError("figures in Mbit need one data_share for the whole batch")
        # A code prints an array as its shape, which would read as a value.
        code = SHANNON if system.code is None else re.sub(r"=\[.*?\]", " as listed", repr(system.code))
        return cls(bandwidth / 1e6, float(share), code)

    @property
    def mbit_per_unit(self) -> float:
        """The Mbit/s that one bit/s/Hz gives over a whole frame."""
        return self.bandwidth_mhz * self.data_share


def basis_notes(rows: Sequence[Row]) -> list[str]:
    """What all these rows rest on, where it is not the usual."""
    codes, shares = map(set, zip(*((row["rates_counted"], row["data_share"]) for row in rows), strict=True))
    notes = []
    if SHANNON not in codes:
        notes.append(f"Rates count the bits that {min(codes) if len(codes) == 1 else 'a code'} carries")
    if len(shares) == 1 and (share := min(shares)) < 1:
        notes.append(
            f"Data is sent {share:.1%} of the time, which Mbit/s and Mbit/J count and figures per Hz do not"
        )
    if sleeps := any("duty" in row for row in rows):
        notes.append("Rates and watts are means over bursts and sleep. Antennas are counted while sending")
    if any("lower_bound" in row for row in rows):
        same = ", at the same duty and sleep state" * sleeps
        notes.append(
            f"No linear precoder gives each user its rate with fewer watts than the lower bound{same}"
        )
    if unpriced := {row["method"]: None for row in rows if row.get("price_given") == "budget"}:
        notes.append(
            f"The price chose the power budget, or silence, on each channel for {', '.join(unpriced)}"
        )
    if floored := {row["method"]: None for row in rows if row.get("swept_by") == "floor"}:
        notes.append(f"Unlike a price, the floors of {', '.join(floored)} move no traffic to cheap channels")
    return notes


def in_megabits(figures: Row, basis: Basis) -> Row:
    """Mbit/J and Mbit/s for each EE and sum SE among the figures, and for their intervals."""
    return {
        f"{prefix}{total}{suffix}": None if figures[key] is None else figures[key] * basis.mbit_per_unit
        for prefix in PREFIXES
        for per_hertz, total in _IN_MBIT.items()
        for suffix in ("", "_ci95")
        if (key := f"{prefix}{per_hertz}{suffix}") in figures
    }


def is_over_budget(row: Row) -> bool:
    return row.get("within_budget") is not None and row["within_budget"] < 1


def with_budget_flag(name: str, rows: Iterable[Row]) -> str:
    return name + " (over budget)" * any(map(is_over_budget, rows))
