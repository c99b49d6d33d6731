"""Runs the commands and studies behind the manual, and refreshes their pictures in docs/figures.

    python -m scripts.maintenance.redraw_docs [NAME ...]

The tables stay in the work folder. Sweeps resume from it, so delete it after changing a solver.
"""

import argparse
import contextlib
import runpy
from pathlib import Path

import torch
from PIL import Image

import torch_qmimo as qm
from scripts.evidence import demo, depth_study
from scripts.evidence.report import add_names
from torch_qmimo.cli.main import main as qmimo
from torch_qmimo.experiments.paper import FIGURES

ROOT = Path(__file__).resolve().parents[2]
SHOWN = ROOT / "docs" / "figures"
# For each name: the command, and the stem of the picture that it writes.
COMMANDS = {
    "frontier": (
        ["frontier", "--methods", "max-rate", "scheduled-rzf", "unrolled", "qgpi-eem", "qrzf"],
        "frontier",
    ),
    **{path.stem: (["reproduce", "--figures", str(n)], path.stem) for n, path in FIGURES.items()},
    **{
        path.stem: (["sweep", str(path)], "results")
        for path in sorted(ROOT.glob("scripts/evidence/studies/*.yaml"))
    },
}


def draw_solution() -> None:
    site = qm.Scenario.site("macro", dac_bits="inf", adc_bits="inf")
    h, system = site.sample(1)
    floor = 150e6 / site.data_bandwidth
    solution = qm.MinPower(system, min_user_rate=floor)(h)
    qm.plot_solution(solution, system, min_user_rate=floor).savefig("solution.png")


@torch.no_grad()
def draw_history() -> None:
    h, system = qm.Scenario().sample(512, seed=77)
    shares = 0.15 + 0.7 * torch.rand(len(h), generator=torch.Generator().manual_seed(0))
    floor, histories = shares * qm.QGPISEM(system)(h).sum_rate, {}
    best = qm.MaxEE(system, floor)(h)
    for name in ("scalars", "networks"):
        layer = qm.UnrolledQGPIEEM.pretrained(system, controller=name, safeguard=False)
        out, histories[name] = layer.solve_with_history(h, min_sum_rate=floor)
        share = out.energy_efficiency * out.feasible / best.energy_efficiency
        print(f"{name}: {share.mean():.1%} of MaxEE, worst 2% {share.quantile(0.02):.1%}; {out}")
    qm.plot_history(histories).savefig("history.png")


# Each writes the picture of its name into the working directory.
EXAMPLES = {
    "compare": lambda: demo.main(["--out", "."]),
    "depth": lambda: depth_study.main([]),
    "own_network": lambda: runpy.run_module("scripts.examples.own_network", run_name="__main__"),
    "solution": draw_solution,
    "history": draw_history,
    "site_load": lambda: runpy.run_module("scripts.maintenance.site_load_picture", run_name="__main__"),
}


def draw(name: str, folder: Path) -> Path:
    if name in EXAMPLES:
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder):
            EXAMPLES[name]()
        return folder / f"{name}.png"
    words, stem = COMMANDS[name]
    if status := qmimo([*words, "--out", str(folder)]):
        raise SystemExit(status)
    return folder / f"{stem}.png"


def publish(source: Path, name: str) -> None:
    """At half the resolution of print and with a palette, which makes a small file."""
    Image.open(source).convert("RGB").reduce(2).quantize(256).save(SHOWN / f"{name}.png", optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, [*COMMANDS, *EXAMPLES])
    parser.add_argument("--work", type=Path, default=ROOT / "results" / "docs")
    args = parser.parse_args()
    for name in args.names:
        picture = draw(name, args.work / name)
        # The manual quotes most studies by their tables alone.
        if (SHOWN / f"{name}.png").exists():
            publish(picture, name)


if __name__ == "__main__":
    main()
