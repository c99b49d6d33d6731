"""EE against depth: what learning adds to the untrained layer and to a better constant ρ.

    python -m scripts.depth_study --runs runs/depth --plot docs/figures/depth.png

It trains one layer for each depth, and resumes runs that it finds. The safeguard is off throughout.
"""

import argparse
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_qmimo as qm
from torch_qmimo.cli.main import main as qmimo
from torch_qmimo.solvers.unrolled import steps
from torch_qmimo.solvers.unrolled.controller import Knobs, choose_knobs

DEPTHS = (2, 4, 6, 8, 12, 16)
RHOS = [10 ** (exponent / 2) for exponent in range(-16, 1)]
TRAINING = "--data.variation.floor_probability 0.4 --trainer.max_epochs 6 --trainer.enable_progress_bar false"
TUNING_SEED, TEST_SEED = 11, 2024

Case = tuple[Tensor, qm.System, Tensor | None]


def make_case(count: int, seed: int, floored: bool) -> Case:
    h, system = qm.Scenario().sample(count, seed)
    return h, system, qm.QGPIEEM(system)(h).sum_rate if floored else None


def layer_with_rho(depth: int, rho: float, case: Case) -> qm.Solution:
    def pinned(*arguments: object) -> Knobs:
        knobs = choose_knobs(*arguments)
        return knobs._replace(rho=torch.full_like(knobs.rho, rho))

    h, system, floor = case
    with mock.patch.object(steps, "choose_knobs", pinned):
        return qm.UnrolledQGPIEEM(system, depth, backend="torch")(h, min_sum_rate=floor)


def classical_with_rho(rho: float, case: Case) -> qm.Solution:
    return qm.QGPIEEM(case[1], rho=rho)(case[0])


def with_best_rho(solve: Callable[[float, Case], qm.Solution], tuning: Case, test: Case) -> qm.Solution:
    def merit(rho: float) -> float:
        out = solve(rho, tuning)
        return (out.energy_efficiency * out.feasible).mean().item()

    return solve(max(RHOS, key=merit), test)


@torch.no_grad()
def measure(runs: Path, floored: bool) -> dict[str, list[qm.Solution]]:
    tuning, test = make_case(256, TUNING_SEED, floored), make_case(2000, TEST_SEED, floored)
    h, system, floor = test
    trained = partial(qm.UnrolledQGPIEEM.pretrained, system, min_sum_rate=floor, safeguard=False)
    curves = {
        "Trained": [trained(runs / str(depth) / "weights.json")(h) for depth in DEPTHS],
        "Best fixed ρ": [with_best_rho(partial(layer_with_rho, depth), tuning, test) for depth in DEPTHS],
        "Untrained": [qm.UnrolledQGPIEEM(system, depth, min_sum_rate=floor)(h) for depth in DEPTHS],
        "MaxEE": [qm.MaxEE(system, floor)(h)] * len(DEPTHS),
        "Q-GPI-EEM": [qm.QGPIEEM(system)(h)] * len(DEPTHS),
    }
    if not floored:
        curves["Q-GPI-EEM, best ρ"] = [with_best_rho(classical_with_rho, tuning, test)] * len(DEPTHS)
    return curves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs/depth"))
    parser.add_argument("--plot", type=Path, default=Path("results/depth.png"))
    args = parser.parse_args()
    for depth in DEPTHS:
        if qmimo(
            [
                "train",
                "--out",
                str(args.runs / str(depth)),
                f"--model.num_layers={depth}",
                *shlex.split(TRAINING),
            ]
        ):
            raise SystemExit(1)
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    panels = {
        "energy_efficiency": "EE (bit/J/Hz)",
        "sum_rate": "Sum SE (bit/s/Hz)",
        "users_served": "Users served",
    }
    styles = ["o-", "s-", "^-", "--", ":", "-."]
    for row, floored in zip(figure.subplots(2, 3), (False, True), strict=True):
        for (label, outs), style in zip(measure(args.runs, floored).items(), styles, strict=False):
            for axes, (field, title) in zip(row, panels.items(), strict=True):
                means = [getattr(out, field).double().mean().item() for out in outs]
                axes.plot(DEPTHS, means, style, label=label)
                axes.set(xlabel="Layers", ylabel=title, xticks=DEPTHS)
                print(f"floor={floored} {label}, {field}:", *(f"{mean:.2f}" for mean in means))
            print(
                f"floor={floored} {label}, floors met:",
                *(f"{out.feasible.float().mean():.3f}" for out in outs),
            )
        for axes in row:
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
            axes.grid(alpha=0.3)
        row[1].set_title("At least Q-GPI-EEM's sum SE" if floored else "No floor")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
