"""The picture of a study: each metric against one axis, with a band for the 95% interval."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from torch_qmimo.experiments.charts import draw_bars
from torch_qmimo.experiments.measures import MEASURES
from torch_qmimo.experiments.metrics import METRICS
from torch_qmimo.experiments.statistics import Row
from torch_qmimo.experiments.study import Study
from torch_qmimo.experiments.style import (
    DASHES,
    case_look,
    column,
    label_plainly,
    legend_names,
    method_looks,
    picture,
)

# An axis's title, and how one of its values reads in a legend.
_AXES = {
    "max_power_dbm": ("Maximum transmit power (dBm)", "P = {} dBm"),
    "antennas": ("Antennas", "N = {}"),
    "users": ("Users", "K = {}"),
    "dac_bits": ("DAC bits", "{}-bit DACs"),
    "adc_bits": ("ADC bits", "{}-bit ADCs"),
    "snr_db": ("SNR (dB)", "SNR = {} dB"),
    "resolution": ("DAC bits", "{}"),
    "iteration": ("Outer iteration", "{}"),
}


class _Line(NamedTuple):
    name: str
    look: dict[str, Any]
    rows: list[Row]


def draw_study(study: Study, rows: list[Row], path: Path) -> None:
    layout, first = study.layout, study.points[0]
    if layout.x is None:
        draw_bars(rows, first.entries, study.title, path, layout.y)
        return
    groups = _panel_groups(study, rows)
    ticks = list(dict.fromkeys(row[layout.x] for row in rows))
    categories = None if all(not isinstance(x, str) and math.isfinite(x) for x in ticks) else ticks
    # With one metric the groups stand side by side and share a legend; otherwise each has a row of its own.
    if len(layout.y) == 1 and not isinstance(layout.panels, list):
        strips = [[(heading, lines, layout.y[0]) for heading, lines in groups]]
    else:
        strips = [[(heading, lines, metric) for metric in layout.y] for heading, lines in groups]
    columns = len(strips[0])
    names = [line.name for _, lines in groups for line in lines]
    legend_width = 0.9 + 0.07 * max(len(text) for name in names for text in name.splitlines())
    tallest = max(sum(1 + line.name.count("\n") for line in lines) for _, lines in groups)
    width = (5, 7.4, 9.3)[columns - 1] if columns <= 3 else 3 * columns
    height = max(3.4 if len(strips) == 1 else 2.5, 0.19 * tallest + 0.4)
    with picture(
        path, study.title, first.source.samples, width + legend_width, 0.5 + height * len(strips)
    ) as figure:
        share = len({metric for _, _, metric in strips[0]}) == 1
        grid = figure.subplots(len(strips), columns, sharey=share, squeeze=False)
        for strip, panels in zip(strips, grid, strict=True):
            for (heading, lines, metric), axes in zip(strip, panels, strict=True):
                _draw_panel(axes, lines, layout.x, metric, categories, layout.log)
                axes.set_title(heading)
            handles = [Line2D([], [], **line.look) for line in lines]
            axes.legend(handles, [x.name for x in lines], loc="center left", bbox_to_anchor=(1.02, 0.5))


def _describe(axis: str, value: Any) -> str:
    if isinstance(value, str) and axis not in _AXES:
        return value
    text = value if isinstance(value, str) else f"{value:g}"
    return _AXES[axis][1].format(text) if axis in _AXES else f"{axis} = {text}"


def _panel_groups(study: Study, rows: list[Row]) -> list[tuple[str, list[_Line]]]:
    panels = study.layout.panels
    if isinstance(panels, str):
        values = dict.fromkeys(row[panels] for row in rows)
        return [(_describe(panels, x), _lines(study, [r for r in rows if r[panels] == x])) for x in values]
    if panels is None:
        return [("", _lines(study, rows))]
    return [("", _lines(study, [row for row in rows if row["method"] in group])) for group in panels]


def _lines(study: Study, rows: list[Row]) -> list[_Line]:
    """One line for each method and each case of the axes that are neither x nor the panels."""
    first = study.points[0]
    axes = [axis for axis in first.labels if axis not in (study.layout.x, study.layout.panels)]
    cases = list(dict.fromkeys(tuple(row[axis] for axis in axes) for row in rows))
    methods = list(dict.fromkeys(row["method"] for row in rows))
    looks, names = method_looks(first.entries), legend_names(first.entries)
    lines = []
    for method in methods:
        for index, case in enumerate(cases):
            own = [row for row in rows if row["method"] == method and tuple(map(row.get, axes)) == case]
            name = ", ".join([names[method], *map(_describe, axes, case)])
            look = looks[method] | ({"linestyle": DASHES[index % len(DASHES)]} if axes else {})
            if MEASURES[study.measure].level:
                service = "EE {energy_efficiency:.1f}, sum SE {sum_rate:.1f}, {users_served:.1f} users served"
                name += "\n" + service.format_map(own[0])
            lines.append(_Line(name, case_look(index) if axes and len(methods) == 1 else look, own))
    return lines


def _draw_panel(
    axes: Axes, lines: Sequence[_Line], x: str, metric: str, categories: list[Any] | None, log: Sequence[str]
) -> None:
    def position(row: Row) -> float:
        return categories.index(row[x]) if categories else row[x]

    for order, line in enumerate(lines):
        rows = sorted(line.rows, key=position)
        positions = [position(row) for row in rows]
        means, intervals = column(rows, metric), column(rows, f"{metric}_ci95")
        axes.plot(positions, means, zorder=3 - order / len(lines), **line.look)
        axes.fill_between(
            positions, means - intervals, means + intervals, color=line.look["color"], alpha=0.18, linewidth=0
        )
    axes.set(xlabel=_AXES.get(x, (x,))[0], ylabel=METRICS[metric].title)
    if categories:
        axes.set_xticks(range(len(categories)), map(str, categories), rotation=25, ha="right")
    elif x in log:
        axes.set_xscale("log")
        label_plainly(axes.xaxis)
    elif all(value % 1 == 0 for value in positions):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if metric in log:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        label_plainly(axes.yaxis)
    else:
        axes.update_datalim([(positions[0], 0)])
        axes.autoscale_view()
