"""The look that all pictures share. Markers and dashes tell lines apart; colour only helps."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from torch_qmimo.experiments.measures import Entry
from torch_qmimo.experiments.statistics import Row
from torch_qmimo.files.atomic import atomic_path

OURS = ("max-ee", "unrolled")
DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
_RC = {
    # Labels are users' text, in which a dollar sign must not start a formula.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 3.2,
    "lines.linewidth": 1.2,
    "lines.markersize": 5,
    "savefig.dpi": 130,
}
# A quantization-ignorant method is the hollow twin of its aware one.
_LOOKS = {
    "max-ee": ("*", "#d55e00", True),
    "unrolled": ("P", "#e69f00", True),
    "qgpi-eem": ("o", "#000000", True),
    "qgpi-sem": ("s", "#0072b2", True),
    "gpi-sem": ("s", "#0072b2", False),
    "qwmmse": ("X", "#56b4e9", True),
    "qrzf": ("^", "#009e73", True),
    "rzf": ("^", "#009e73", False),
    "qzf": ("v", "#cc79a7", True),
    "zf": ("v", "#cc79a7", False),
    "qmrt": ("D", "#777777", True),
    "mrt": ("D", "#777777", False),
}
_SPARE_MARKERS = "<>dph8"
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#777777")


@contextmanager
def picture(path: Path, title: str, samples: int, width: float, height: float) -> Iterator[Figure]:
    """A figure that is saved atomically, whatever the user's matplotlib settings and backend."""
    caption = f"Means of {samples} channels, with 95% intervals"
    with matplotlib.style.context(["default", _RC]):
        figure = Figure((width, height), layout="constrained")
        # Wrapped here, because matplotlib's own wrapping parses formulas whatever the settings say.
        figure.suptitle("\n".join([*textwrap.wrap(title, int(13 * width)), caption]))
        yield figure
        with atomic_path(path) as temporary:
            figure.savefig(temporary)


def _look(marker: str, colour: str, filled: bool) -> dict[str, Any]:
    return {
        "marker": marker,
        "color": colour,
        "markerfacecolor": colour if filled else "none",
        "markersize": 8 if marker == "*" else 5 if filled else 6.5,
        "linestyle": "-" if filled else "--",
    }


def method_looks(entries: Sequence[Entry]) -> dict[str, dict[str, Any]]:
    """Line properties by label. A method keeps its look in every picture; a repeat gets a new marker."""
    looks, seen, spare = {}, set(), cycle(_SPARE_MARKERS)
    for entry in entries:
        repeat = {"marker": next(spare), "markersize": 6, "linestyle": "-."} if entry.method in seen else {}
        looks[entry.label] = _look(*_LOOKS[entry.method]) | repeat
        seen.add(entry.method)
    return looks


def case_look(index: int) -> dict[str, Any]:
    """For the lines of one method under several settings."""
    look = _look("os^Dv<>p"[index % 8], _COLOURS[index % len(_COLOURS)], True)
    return look | {"linestyle": DASHES[index % len(DASHES)]}


def legend_names(entries: Sequence[Entry]) -> dict[str, str]:
    return {entry.label: entry.label + " (ours)" * (entry.method in OURS) for entry in entries}


def column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([math.nan if row.get(name) is None else row[name] for row in rows], dtype=float)


def label_plainly(axis: Any) -> None:
    """The default labels of a logarithmic axis are formulas, which are switched off."""
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
