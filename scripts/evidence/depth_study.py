"""EE against depth: what learning adds to the untrained layer and to a better constant ρ.

    python -m scripts.evidence.depth_study --runs runs/depth --plot depth.png

It trains one layer for each depth, and resumes runs that it finds. Every layer runs from one start, without
the safeguard. Q-GPI-EEM has its stronger tolerance, 1e-8.
"""

import argparse
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torch_qmimo as qm
from torch_qmimo.cli.main import main as qmimo
from torch_qmimo.experiments.pictures.style import Format, method_look, picture, save

DEPTHS = (2, 4, 6, 8, 12, 16)
RHOS = [10 ** (exponent / 2) for exponent in range(-16, 1)]
TRAINING = "--data.variation.floor_probability 0.4 --trainer.max_epochs 6 --trainer.enable_progress_bar false"
TUNING_SEED, TEST_SEED, TESTS = 11, 2024, 2000
TITLES = ("No floor", "Floor: Q-GPI-EEM's sum SE on each channel")
LOOKS = {
    "Layer, trained": method_look("unrolled"),
    "Layer, best fixed ρ": method_look("unrolled", 1),
    "Layer, untrained": method_look("unrolled", 2),
    "MaxEE": method_look("max-ee"),
    "Q-GPI-EEM": method_look("qgpi-eem"),
    "Q-GPI-EEM, best ρ": method_look("qgpi-eem", 1),
}
PANELS = {
    "energy_efficiency": "EE (bit/J/Hz)",
    "sum_rate": "Sum SE (bit/s/Hz)",
    "users_served": "Users served",
}

Case = tuple[Tensor, qm.System, Tensor | None]
paper_solver = partial(qm.QGPIEEM, direction_tolerance=1e-8)


def make_case(count: int, seed: int, floored: bool) -> Case:
    h, system = qm.Scenario().sample(count, seed)
    return h, system, paper_solver(system)(h).sum_rate if floored else None


def layer_with_rho(depth: int, rho: float, case: Case) -> qm.Solution:
    h, system, floor = case
    layer = qm.UnrolledQGPIEEM(system, depth)
    layer.controller.register_forward_hook(lambda module, state, chosen: chosen | {"rho": rho})
    return layer(h, min_sum_rate=floor)


def classical_with_rho(rho: float, case: Case) -> qm.Solution:
    return paper_solver(case[1], rho=rho)(case[0])


def with_best_rho(solve: Callable[[float, Case], qm.Solution], tuning: Case, test: Case) -> qm.Solution:
    def merit(rho: float) -> float:
        out = solve(rho, tuning)
        return (out.energy_efficiency * out.feasible).mean().item()

    return solve(max(RHOS, key=merit), test)


@torch.no_grad()
def measure(runs: Path, floored: bool) -> dict[str, list[qm.Solution]]:
    tuning, test = make_case(256, TUNING_SEED, floored), make_case(TESTS, TEST_SEED, floored)
    h, system, floor = test
    trained = partial(qm.UnrolledQGPIEEM.pretrained, system, min_sum_rate=floor, safeguard=False, starts=1)
    curves = {
        "Layer, trained": [trained(runs / str(depth) / "weights.json")(h) for depth in DEPTHS],
        "Layer, best fixed ρ": [
            with_best_rho(partial(layer_with_rho, depth), tuning, test) for depth in DEPTHS
        ],
        "Layer, untrained": [qm.UnrolledQGPIEEM(system, depth, min_sum_rate=floor)(h) for depth in DEPTHS],
        "MaxEE": [qm.MaxEE(system, floor)(h)] * len(DEPTHS),
        "Q-GPI-EEM": [paper_solver(system)(h)] * len(DEPTHS),
    }
    if not floored:
        curves["Q-GPI-EEM, best ρ"] = [with_best_rho(classical_with_rho, tuning, test)] * len(DEPTHS)
    return curves


def draw(cases: list[dict[str, list[qm.Solution]]], path: Path) -> None:
    """Also prints what it draws."""
    with picture(Format("page"), 4.4, f"The paper's cell: means of {TESTS:,} channels") as figure:
        for row, title, curves in zip(figure.subplots(2, 3), TITLES, cases, strict=True):
            for label, outs in curves.items():
                for axes, (field, name) in zip(row, PANELS.items(), strict=True):
                    means = [getattr(out, field).double().mean().item() for out in outs]
                    axes.plot(DEPTHS, means, label=label, **LOOKS[label])
                    print(f"{title}, {label}, {name}:", *(f"{mean:.2f}" for mean in means))
                print(f"{title}, {label}, floors met:", *(f"{x.feasible.float().mean():.3f}" for x in outs))
            for axes, name in zip(row, PANELS.values(), strict=True):
                axes.set(xlabel="Layers", ylabel=name, xticks=DEPTHS, ylim=(0, 1.05 * axes.get_ylim()[1]))
            row[1].set_title(title)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, path)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs/depth"))
    parser.add_argument("--plot", type=Path, default=Path("depth.png"))
    args = parser.parse_args(words)
    for depth in DEPTHS:
        flags = ["--out", str(args.runs / str(depth)), f"--model.num_layers={depth}", *shlex.split(TRAINING)]
        if qmimo(["train", *flags]):
            raise SystemExit(1)
    draw([measure(args.runs, floored) for floored in (False, True)], args.plot)


if __name__ == "__main__":
    main()
