"""The tables of docs/quality.md.

python -m scripts.evidence.quality [headline] [layer] [goals] [search] [--file 'LABEL=PATH:AXES[:USERS]' ...]
"""

import argparse
import itertools
import os
from functools import cache, partial

import torch
from torch import Tensor

import torch_qmimo as qm
from scripts.evidence.families import FAMILIES, SEED, file_family, generated, three_gpp
from scripts.evidence.report import SERVICE, add_names, header, row, service, side_by_side

FLOOR_SHARES = torch.tensor([0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98])
CHANNELS, BANDS, FEW, SEARCHED = 512, 128, 32, 16
RHOS = (1e-8, 1e-4, 1e-3, 1e-2)


def served(out: qm.Solution) -> list[str]:
    return service(out.rates, out.power, (1, 1, 1))


def spread_of_floors(h: Tensor, system: qm.System) -> Tensor:
    """From 0 to 98% of the highest sum rate that any solver finds."""
    solvers = (qm.MaxEE(system, min_sum_rate=1e4), qm.QWMMSE(system), qm.QGPISEM(system))
    highest = torch.stack([solver(h).sum_rate for solver in solvers]).amax(0)
    return highest * FLOOR_SHARES[torch.arange(len(h)) % len(FLOOR_SHARES)]


def tuned_paper(h: Tensor, system: qm.System) -> tuple[float, qm.Solution, qm.Solution]:
    """The ρ at which the paper's solver comes closest to `MaxEE` at its own sum SE, and both solutions."""
    trials = []
    for rho in RHOS:
        paper = qm.QGPIEEM(system, rho=rho, direction_tolerance=1e-8)(h)
        trials.append((rho, paper, qm.MaxEE(system, paper.sum_rate)(h)))
    return max(trials, key=lambda trial: overall(trial[1]) / overall(trial[2]))


def overall(out: qm.Solution) -> float:
    return float(out.sum_rate.sum() / out.power.sum())


def headline(files: dict) -> None:
    header("Channels", "Solver", *SERVICE[1:], "Antennas on", "Floors met", left=2)
    cases = {"The paper's cell": generated(CHANNELS), "3GPP UMi, 16 subcarriers": three_gpp("umi", BANDS, 16)}
    for label, (h, system) in (cases | {label: draw(CHANNELS) for label, draw in files.items()}).items():
        rho, paper, searched = tuned_paper(h, system)
        unfloored = {f"Q-GPI-EEM, ρ = {rho:.0e}": paper}
        floored = {
            "Layer": qm.UnrolledQGPIEEM.pretrained(system)(h, min_sum_rate=paper.sum_rate),
            "`MaxEE`": searched,
        }
        for name, out in (unfloored | floored).items():
            met = f"{out.feasible.double().mean():.1%}" if name in floored else ""
            row(label, name, *served(out)[1:], f"{out.antennas_on.double().mean():.1f}", met)
            label = ""


Goal = dict[str, Tensor | float]
LAYERS = {
    "1 start": {"safeguard": False},
    "Default": {},
    "8 starts": {"starts": 8},
}
OTHER_FAMILIES = ("The paper's cell, N = 256", "3GPP UMa")


def against(best: qm.Solution, out: qm.Solution, goal: Goal) -> list[str]:
    """The mean share of the best, its lowest 2%, and the floors met, where the best meets them."""
    ours, theirs = ((x.rates * goal.get("user_weights", 1)).sum(-1) / x.power for x in (out, best))
    share = (ours * out.feasible / theirs)[best.feasible]
    return [
        f"{x:.1%}" for x in (share.mean(), share.quantile(0.02), out.feasible[best.feasible].double().mean())
    ]


def layer(families: dict) -> None:
    figures = ("Share of `MaxEE`", "Worst 2%", "Floors met", "µs a channel", *SERVICE[1:])
    header("Channels", "Solver", *figures, left=2)
    for label, draw in families.items():
        if label in OTHER_FAMILIES:
            continue
        h, system = draw(CHANNELS)
        goal: Goal = {"min_sum_rate": spread_of_floors(h, system)}
        solvers = {name: qm.UnrolledQGPIEEM.pretrained(system, **goal, **x) for name, x in LAYERS.items()}
        solvers['`effort="fast"`'] = qm.MaxEE(system, **goal, effort="fast")
        solvers["`MaxEE`"] = qm.MaxEE(system, **goal)
        outs = [solver(h) for solver in solvers.values()]
        times = side_by_side(*(partial(solver, h) for solver in solvers.values()), repeats=1)
        for name, out, time in zip(solvers, outs, times, strict=True):
            row(label, name, *against(outs[-1], out, goal), f"{time / len(h) * 1e6:,.0f}", *served(out)[1:])
            label = ""


def goal_row(label: str, h: Tensor, system: qm.System, **goal: Tensor | float) -> None:
    goal = goal or {"min_sum_rate": spread_of_floors(h, system)}
    best = qm.MaxEE(system, **goal)(h)
    outs = (qm.UnrolledQGPIEEM.pretrained(system, **goal, **x)(h) for x in LAYERS.values())
    row(label, *served(best)[1:], *(" / ".join(against(best, out, goal)).replace("%", "") for out in outs))


def goals(families: dict) -> None:
    header("Problem", "`MaxEE`'s overall EE", *SERVICE[2:], *LAYERS)
    for label in OTHER_FAMILIES:
        goal_row(label, *families[label](BANDS))
    h, system = three_gpp("umi", FEW, 16)
    goal_row("UMi, 16 subcarriers", h, system)
    error = 0.1 * h.abs().square().mean((1, 3))
    goal_row("The same, error 10 dB below", h, system.replace(channel_error=error))
    goal_row("The same, exact, 0.5 for each user", h, system, min_user_rate=0.5)
    h, system = generated(CHANNELS)
    goal_row("The paper's cell, 0.5 for each user", h, system, min_user_rate=0.5)
    weights = 10 ** -torch.rand(h.shape[:-1], generator=torch.Generator().manual_seed(SEED))
    static = system.replace(power_model=qm.PowerModel(1.0))
    goal_row("The paper's cell, weights 0.1 to 1", h, static, user_weights=weights)
    goal_row("The macro site", *qm.Scenario.site("macro", dac_bits=8, adc_bits=10).sample(FEW, SEED))
    h, system = qm.Scenario.site("cell-free", dac_bits=4, adc_bits=10).sample(FEW, SEED)
    goal_row("The cell-free site, 2 for each user", h, system, min_user_rate=2.0)


def best_on_any_users(h: Tensor, system: qm.System, floor: Tensor) -> Tensor:
    """The best of a thorough search, and of the default one on every subset of the users."""
    users, thorough = h.shape[-2], qm.MaxEE(system, floor, effort="thorough")(h)
    best, adc_bits = (
        thorough.energy_efficiency * thorough.feasible,
        torch.as_tensor(system.adc_bits).expand(len(h), users),
    )
    for count in range(1, users):
        for subset in map(list, itertools.combinations(range(users), count)):
            part, channels = system.replace(adc_bits=adc_bits[:, subset]), h[:, subset]
            # A subset whose users could not reach the floor even alone needs no search.
            alone = torch.log2(1 + channels.abs().square().sum(-1) * system.max_power / system.noise_power)
            if (able := alone.sum(-1) >= floor).any():
                out = qm.MaxEE(part[able], floor[able])(channels[able])
                best[able] = torch.maximum(best[able], out.energy_efficiency * out.feasible)
    return best


def search(families: dict) -> None:
    header("Channels", "Of the best: mean", "worst")
    for label, draw in families.items():
        if label in OTHER_FAMILIES:
            continue
        h, system = draw(CHANNELS)
        some = slice(SEARCHED * (4 if h.shape[-2] <= 4 else 1))
        h, system = h[some], system[some]
        floor = spread_of_floors(h, system)
        out = qm.MaxEE(system, floor)(h)
        ratio = out.energy_efficiency * out.feasible / best_on_any_users(h, system, floor)
        row(label, f"{ratio.mean():.1%}", f"{ratio.min():.1%}")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, ["headline", "layer", "goals", "search"])
    parser.add_argument("--file", type=file_family, action="append", default=[], help="a further family")
    args = parser.parse_args()
    torch.set_num_threads(1)
    os.environ["TORCH_QMIMO_COMPILE"] = "always"
    families = {label: cache(draw) for label, draw in (FAMILIES | dict(args.file)).items()}
    tables = {
        "headline": partial(headline, dict(args.file)),
        "layer": partial(layer, families),
        "goals": partial(goals, families),
        "search": partial(search, families),
    }
    for name in args.names:
        tables[name]()


if __name__ == "__main__":
    main()
