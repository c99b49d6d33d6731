"""Which figures of an experiment are printed, and under which headings."""

from collections.abc import Sequence

from torch_qmimo.experiments.scoring.metrics import (
    HARDWARE,
    METRICS,
    ON_REQUEST,
    VIEWS,
    Row,
    basis_notes,
    is_over_budget,
    with_budget_flag,
)
from torch_qmimo.files.tables import Table

# Below this value a style gains digits, or a macro site's EE would round to nothing.
_FINER = {".2f": (0.1, ".4f"), ".1f": (10, ".2f")}
PRINTED = ("energy_efficiency", "overall_mbit_per_joule", "sum_rate", "mbit_per_second", "users_served")
_TWO_EES = "EE is the mean over the channels. Mbit/J is all their bits over all their joules."
_SHORT = {"users_served": "users", "floors_met": "floors met"}


def format_mean(row: Row, metric: str, *, interval: bool = True) -> str:
    mean, half_width, style = row.get(metric), row.get(f"{metric}_ci95"), METRICS[metric].style
    if mean is None:
        return "-"
    if METRICS[metric].unit and style in _FINER and 0 < abs(mean) < _FINER[style][0]:
        style = _FINER[style][1]
    return f"{mean:{style}}" + (f" +/- {half_width:{style}}" if interval and half_width is not None else "")


def _title(metric: str, row: Row) -> str:
    described = METRICS[metric]
    return f"Mbit/J at {row['bandwidth_mhz']:g} MHz" if described.unit == "Mbit/J" else described.title


def _name(row: Row) -> str:
    floor = f", floor {row['floor_share']:.0%}" if "floor_share" in row else ""
    return with_budget_flag(row["method"] + floor, [row])


def _shown(metrics: Sequence[str], rows: Sequence[Row], in_mbit: bool) -> list[str]:
    present = (metric for metric in metrics if any(row.get(metric) is not None for row in rows))
    return [metric for metric in present if in_mbit or metric != "mbit_per_second"]


def summary_tables(rows: Sequence[Row], in_mbit: bool = False) -> list[Table]:
    """What each method promises, and with a true channel, that beside what it delivers."""
    over = [row for row in rows if is_over_budget(row)]
    metrics = _shown(
        [*PRINTED, *HARDWARE, *ON_REQUEST, "milliseconds", *["within_budget"] * bool(over)], rows, in_mbit
    )
    floored = any("floors_met" in row for row in rows)
    prices = {row["watt_price"] for row in rows if "watt_price" in row}
    # Net rates at different prices cannot be compared.
    metrics += ["net_rate"] * (len(prices) == 1 and "swept_by" not in rows[0])
    swept = "swept_by" in rows[0]
    heading = [
        "Method",
        *["Swept by"] * swept,
        *(_title(x, rows[0]) for x in metrics),
        *["Price of a watt"] * bool(prices),
    ]
    heading += ["Floor given", "Floors met"] * floored
    lines = [
        [
            _name(row),
            *[row.get("swept_by", "")] * swept,
            *(
                format_mean(row, metric, interval=metric in ("energy_efficiency", "sum_rate"))
                for metric in metrics
            ),
            *[f"{row['watt_price']:.4g}" if "watt_price" in row else "-"] * bool(prices),
            *[row["floor_given"], format_mean(row, "floors_met", interval=False)] * floored,
        ]
        for row in rows
    ]
    notes = [
        f"{row['method']} radiates more than the system allows on {1 - row['within_budget']:.1%} of the "
        "channels, so the hardware would not deliver its figures."
        for row in over
    ]
    table = Table([heading], lines, [_TWO_EES, *(f"{x}." for x in basis_notes(rows)), *notes])
    return [table, _delivery_table(rows, in_mbit)] if "delivered_sum_rate" in rows[0] else [table]


def _delivery_table(rows: Sequence[Row], in_mbit: bool) -> Table:
    metrics = _shown([*PRINTED, "floors_met"], rows, in_mbit)
    pairs = [
        [format_mean(row, x + y, interval=False) for y in metrics for x in ("", "delivered_")] for row in rows
    ]
    return Table(
        [
            ["On the true channel", *["Promised", "Delivered"] * len(metrics)],
            ["Method", *(_SHORT.get(x, METRICS[x].unit) for x in metrics for _ in range(2))],
        ],
        [[_name(row), *cells] for row, cells in zip(rows, pairs, strict=True)],
    )


def format_summary(rows: Sequence[Row], in_mbit: bool = False) -> str:
    return "\n\n".join(table.text() for table in summary_tables(rows, in_mbit))


def format_simulation(row: Row, in_mbit: bool = False) -> str:
    views = [view for view in VIEWS if f"{view}_sum_rate" in row]
    lines = [
        [_title(x, row), *(format_mean(row, f"{view}_{x}", interval=x != "floors_met") for view in views)]
        for x in _shown(["sinr_db", *PRINTED, "floors_met", "bit_error_rate"], [row], in_mbit)
    ]
    notes = [_TWO_EES, f"{METRICS['overestimate_percent'].title}: {format_mean(row, 'overestimate_percent')}"]
    notes += (f"{x}." for x in basis_notes([row]))
    if "delivered" in views:
        notes.append(
            "The predictions are for the estimate. Delivered is the design's model on the true channel."
        )
    if "floors_met" in row:
        notes.append("A measured floor counts as met within 1%, since a measurement has noise of its own.")
    if is_over_budget(row):
        notes.append(f"The precoder is over budget on {1 - row['within_budget']:.1%} of the channels.")
    return Table([["", *map(VIEWS.__getitem__, views)]], lines, notes).text()
