"""The picture of what each layer of the unrolled solver chose and reached."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_qmimo.algorithms.unrolled.history import History
from torch_qmimo.algorithms.unrolled.layer_state import gate_layer
from torch_qmimo.experiments.pictures.style import (
    Format,
    case_look,
    label_plainly,
    legend_shape,
    method_look,
    picture,
)

_CHOSEN = {"rho": "ρ", "mu": "μ (bit/J/Hz)", "step_size": "Step size in v", "tau_step": "Step size in τ"}
_REACHED = {
    "energy_efficiency": "EE (bit/J/Hz)",
    "sum_rate": "Sum SE (bit/s/Hz)",
    "users_served": "Users served",
    "antennas_on": "Antennas on",
}


def plot_history(history: History | Mapping[str, History], *, width: str | float = "page") -> Figure:
    """Draws ρ, μ and the step sizes against the layer, and the EE, sum SE, users and antennas that they give.

    Step parameters are medians over the batch, and the figures are means. A band covers the middle half of
    the samples. ρ and μ end at the layer of the gate, after which they have no effect.

    Args:
        history: from `UnrolledQGPIEEM.solve_with_history`, with figures `[..., L]`, or a dict of several
            by their labels.
        width: `"page"` or `"column"` of an IEEE journal, or inches.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=8, users=2).sample(4)
        >>> _, history = qm.UnrolledQGPIEEM(system, 3).solve_with_history(h)
        >>> len(qm.plot_history(history).axes)
        8
    """
    histories = dict(history) if isinstance(history, Mapping) else {"": history}
    if not histories or not all(isinstance(x, History) for x in histories.values()):
        raise TypeError("history must be the second result of solve_with_history, or a dict of those")
    form, labels = Format(width), list(map(str, histories))
    columns = 4 if form.inches() > 5 else 2
    legend_columns, legend_height = legend_shape(labels, form.inches())
    with picture(form, 11.2 / columns + legend_height * any(labels)) as figure:
        panels = figure.subplots(8 // columns, columns, sharex=True)
        for axes, (field, name) in zip(panels.flat, (_CHOSEN | _REACHED).items(), strict=True):
            for case, one in enumerate(histories.values()):
                values = getattr(one, field).detach().to("cpu", torch.float64).numpy()
                values = values.reshape(-1, depth := values.shape[-1])
                values = values[:, : gate_layer(depth) + 1] if field in ("rho", "mu") else values
                layers, look = 1 + np.arange(values.shape[1]), case_look(method_look("unrolled"), case)
                look |= {"color": f"C{case}", "markerfacecolor": f"C{case}"}
                axes.plot(layers, np.median(values, 0) if field in _CHOSEN else values.mean(0), **look)
                axes.fill_between(layers, *np.quantile(values, [0.25, 0.75], 0), fc=look["color"], alpha=0.15)
            if field in ("rho", "mu", "step_size"):
                axes.set_yscale("log")
                label_plainly(axes.yaxis)
            else:
                axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
            axes.set_ylabel(name)
        for axes in panels[-1]:
            axes.set_xlabel("Layer")
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        figure.align_ylabels()
        if any(labels):
            figure.legend(panels[0, 0].lines, labels, loc="outside lower center", ncols=legend_columns)
    return figure
