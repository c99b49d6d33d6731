"""The tables of docs/solvers.md: every figure is a mean over freshly generated channels.

python -m scripts.quality
"""

import itertools

import torch

import torch_qmimo as qm

CHANNELS = 2000
GRID_CHANNELS = 128
# No shipped weights were trained or tuned with this seed.
SEED = 2024


def describe(name: str, out: qm.Solution, best: qm.Solution) -> str:
    share = out.energy_efficiency.mean() / best.energy_efficiency.mean()
    means = (x.double().mean() for x in (out.sum_rate, out.users_served, out.antennas_on, out.feasible))
    return f"| {name} | {out.energy_efficiency.mean():.2f} | {share:.1%} | " + (
        "{:.1f} | {:.1f} | {:.1f} | {:.1%} |".format(*means)
    )


def compare(
    title: str, scenario: qm.Scenario, same_rate: bool = False, user_rate: float | None = None
) -> None:
    h, system = scenario.sample(CHANNELS, SEED)
    paper = qm.QGPIEEM(system)(h)
    floor = paper.sum_rate if same_rate else None
    results = {"`MaxEE`": qm.MaxEE(system, floor, user_rate)(h)}
    if user_rate is None:
        for name, safeguard in (("Pretrained layer", True), ("The same, `safeguard=False`", False)):
            results[name] = qm.UnrolledQGPIEEM.pretrained(system, safeguard=safeguard)(h, min_sum_rate=floor)
        results["`QGPIEEM`"] = paper
    if scenario == qm.Scenario() and user_rate is None:
        for effort in ("fast", "thorough"):
            results[f"`MaxEE`, {effort}"] = qm.MaxEE(system, floor, effort=effort)(h)
    print(f"| **{title}** |")
    for name, out in results.items():
        print(describe(name, out, results["`MaxEE`"]), flush=True)


def grid() -> None:
    """The pretrained layer against Algorithm 2 across sizes and powers."""
    gains: dict[str, dict[tuple[int, int, int], float]] = {}
    missed = total = 0
    for point in itertools.product((16, 32, 64, 128, 256), (2, 4, 8, 16), range(0, 51, 10)):
        antennas, users, dbm = point
        h, system = qm.Scenario(antennas=antennas, users=users, max_power_dbm=dbm).sample(GRID_CHANNELS, SEED)
        paper = qm.QGPIEEM(system)(h)
        outs = {
            "no floor": qm.UnrolledQGPIEEM.pretrained(system)(h),
            "no floor, no safeguard": qm.UnrolledQGPIEEM.pretrained(system, safeguard=False)(h),
            "same sum SE": qm.UnrolledQGPIEEM.pretrained(system)(h, min_sum_rate=paper.sum_rate),
        }
        missed, total = missed + (~outs["same sum SE"].feasible).sum().item(), total + len(h)
        for name, out in outs.items():
            gain = out.energy_efficiency.mean() / paper.energy_efficiency.mean()
            gains.setdefault(name, {})[point] = gain.item()
    for name, by_point in gains.items():
        worst, values = min(by_point, key=by_point.get), sorted(by_point.values())
        print(
            f"{name}: EE over the paper's from {values[0]:.2f} at (N, K, dBm) = {worst} to {values[-1]:.1f}, "
            f"median {values[len(values) // 2]:.2f}; above 1 at {sum(x > 1 for x in values)} of {len(values)}"
        )
    print(f"floors met: {1 - missed / total:.2%}")


@torch.no_grad()
def main() -> None:
    print("| Solver | EE | Of `MaxEE` | Sum SE | Users served | Antennas on | Floors met |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    compare("No floor", qm.Scenario())
    compare("At least `QGPIEEM`'s sum SE", qm.Scenario(), same_rate=True)
    compare("The same at 10 dBm", qm.Scenario(max_power_dbm=10), same_rate=True)
    compare("1 W static power", qm.Scenario(static_power=1.0))
    compare("0.5 bit/s/Hz for each user", qm.Scenario(), user_rate=0.5)
    grid()


if __name__ == "__main__":
    main()
