"""Checks `MaxEE`'s per-user floors against SLSQP on every antenna subset.

python -m scripts.brute_force [--channels 12]
"""

import argparse
import itertools

import numpy as np
import torch
from scipy.optimize import minimize

import torch_qmimo as qm
from scripts.dense_numpy import DenseSolver

# (antennas, users, each user's floor, maximum power in dBm)
CASES = [(5, 2, 1.0, 30), (5, 3, 0.5, 40), (6, 3, 1.5, 45), (3, 4, 0.4, 50)]


def best_on_subset(model: DenseSolver, subset: list[int], floor: float, rng: np.random.Generator) -> float:
    """The best EE from several starts, or 0 if none meets the floors."""
    shape = (len(subset), model.a.shape[1])
    circuit = 22.5e-3 + model.antenna_watts[subset].sum()

    def rates(x: np.ndarray) -> np.ndarray:
        u = np.zeros_like(model.a)
        u[subset] = x.view(complex).reshape(shape)
        signal, leakage = model.powers(u)
        return np.log2(1 + signal / (leakage + 1))

    def efficiency(x: np.ndarray) -> float:
        return rates(x).sum() / (circuit + model.amplifier_watts * x @ x)

    constraints = {"type": "ineq", "fun": lambda x: np.append(rates(x) - floor, 1 - x @ x)}
    a = model.a[subset]
    best = 0.0
    for start in (a / np.linalg.norm(a, axis=0), np.linalg.pinv(a.conj().T), rng.normal(size=shape) + 0j):
        x = np.ascontiguousarray(start / np.linalg.norm(start)).view(float).ravel()
        x = x * min(1, (circuit / model.amplifier_watts) ** 0.5)
        x = minimize(lambda x: -np.log(efficiency(x) + 1e-12), x, method="SLSQP", constraints=constraints).x
        if (rates(x) >= floor * (1 - 1e-5)).all() and x @ x <= 1 + 1e-6:
            best = max(best, efficiency(x))
    return best


def brute_force(h: torch.Tensor, system: qm.System, floor: float) -> np.ndarray:
    rng, best = np.random.default_rng(0), np.zeros(len(h))
    antennas = range(h.shape[-1])
    subsets = [list(subset) for size in antennas for subset in itertools.combinations(antennas, size + 1)]
    for i, channel in enumerate(h.numpy()):
        bits = (x[i].double().numpy() for x in (system.dac_bits, system.adc_bits))
        model = DenseSolver(channel, *bits, system.max_power, system.noise_power)
        best[i] = max(best_on_subset(model, subset, floor, rng) for subset in subsets)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=12)
    channels = parser.parse_args().channels
    for seed, (antennas, users, floor, dbm) in enumerate(CASES):
        scenario = qm.Scenario(antennas=antennas, users=users, max_power_dbm=dbm)
        h, system = scenario.sample(channels, seed, dtype=torch.complex128)
        best, ours = brute_force(h, system, floor), qm.MaxEE(system, min_user_rate=floor)(h)
        found = best > 0
        ratio = ours.energy_efficiency.numpy()[found] / best[found]
        print(
            f"N={antennas} K={users} floor={floor} {dbm} dBm: SLSQP feasible on {found.sum()}, "
            f"MaxEE on {ours.feasible[found].sum()} of those and {ours.feasible.sum()} in all; "
            f"ratio of mean EE {np.average(ratio, weights=best[found]):.4f}, worst {ratio.min():.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
