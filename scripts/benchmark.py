"""Times the solvers beside the dense NumPy Algorithm 2 and Sionna's RZF, as ratios within one run.

    python -m scripts.benchmark [--plot docs/figures/speed.png]

Needs the `fast` and `sionna` extras. Everything is warm, and on one thread unless a row says otherwise.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import torch_qmimo as qm
from scripts.dense_numpy import DenseSolver
from torch_qmimo.methods import METHODS, build_solver


def seconds(call: Callable[[], object], repeats: int = 7) -> float:
    """The median time of a warm call."""
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def single(system: qm.System, index: int | slice) -> qm.System:
    return qm.System(system.dac_bits[index], system.adc_bits[index], system.max_power, system.noise_power)


def figures(out: qm.Solution) -> str:
    means = (x.double().mean() for x in (out.energy_efficiency, out.sum_rate, out.users_served))
    return "{:.3f} | {:.2f} | {:.2f}".format(*means)


def row(case: str, time_each: float, dense_time: float, out: qm.Solution) -> None:
    print(
        f"| {case} | {time_each * 1e6:,.1f} | {dense_time / time_each:,.1f}× | {figures(out)} |", flush=True
    )


def dense_baseline(h: torch.Tensor, system: qm.System) -> float:
    """Prints its row, and returns the seconds for a channel."""
    channels = h.cdouble().numpy()
    bits = [x.double().numpy() for x in (system.dac_bits, system.adc_bits)]
    DenseSolver(channels[0], bits[0][0], bits[1][0], system.max_power, system.noise_power).solve()
    start = time.perf_counter()
    w = [
        DenseSolver(*x, system.max_power, system.noise_power).solve()
        for x in zip(channels, *bits, strict=True)
    ]
    elapsed = time.perf_counter() - start
    rates, efficiency = (
        kind(system)(channels, np.stack(w)) for kind in (qm.SpectralEfficiency, qm.EnergyEfficiency)
    )
    print(
        f"| Dense NumPy, complex128 | {elapsed / len(h) * 1e6:,.0f} | 1× | {efficiency.mean():.3f} "
        f"| {rates.sum(-1).mean():.2f} | {(rates > 0.1).sum(-1).double().mean():.2f} |"
    )
    return elapsed / len(h)


def against_dense(antennas: int, users: int, batch: int) -> None:
    print(f"\n| N = {antennas}, K = {users}, batch {batch} | µs a channel | Speed | EE | Sum SE | Users |")
    print("|---|--:|--:|--:|--:|--:|")
    h, system = qm.Scenario(antennas=antennas, users=users).sample(batch)
    dense = dense_baseline(h, system)
    solvers = {"`QGPIEEM`": qm.QGPIEEM}
    if antennas == 32:
        solvers |= {"`MaxEE`": qm.MaxEE, "Pretrained layer": qm.UnrolledQGPIEEM.pretrained}
    for name, build in solvers.items():
        for backend, channels in [("fused", h), ("fused", h.cdouble()), ("torch", h)]:
            if channels is h or build is qm.QGPIEEM:
                solver = build(system, backend=backend)
                elapsed = seconds(lambda s=solver, x=channels: s(x), 3 if backend == "torch" else 7)
                precision = "" if channels is h else ", complex128"
                row(f"{name}, {backend}{precision}", elapsed / batch, dense, solver(channels))
    if antennas == 32:
        solver = qm.QGPIEEM(system)
        calls = [(h[i], single(system, i)) for i in range(batch)]
        elapsed = seconds(lambda: [solver(x, system=own) for x, own in calls], 5)
        outs = [solver(x, system=own) for x, own in calls]
        stacked = qm.Solution(*map(torch.stack, zip(*outs, strict=True)))
        row("`QGPIEEM`, fused, one channel a call", elapsed / batch, dense, stacked)


def against_sionna(h: torch.Tensor, system: qm.System) -> None:
    from sionna.phy.mimo import rzf_precoding_matrix

    alpha = torch.full((len(h),), h.shape[-2] * system.noise_power / system.max_power)
    layer, floor = qm.UnrolledQGPIEEM.pretrained(system), qm.QGPIEEM(system)(h).sum_rate
    rzf = seconds(lambda: rzf_precoding_matrix(h, alpha), 31)
    free, floored = (seconds(lambda f=f: layer(h, min_sum_rate=f), 31) for f in (None, floor))
    print(f"\nSionna's RZF: {rzf / len(h) * 1e6:.1f} µs a channel.", end=" ")
    print(f"The pretrained layer takes {free / rzf:.1f}× that, and {floored / rzf:.1f}× with floors.")


def threads(h: torch.Tensor, system: qm.System) -> None:
    for name in ("qgpi-eem", "unrolled"):
        solver, times = build_solver(name, system), []
        for count in (2, 1):
            torch.set_num_threads(count)
            times.append(seconds(lambda s=solver: s(h), 31))
        print(f"Two threads, {METHODS[name].label}: {times[1] / times[0]:.2f}× one thread.")


def growth() -> None:
    costs = []
    for antennas in (128, 1280):
        h, system = qm.Scenario(antennas=antennas, users=16).sample(64)
        solver = qm.QGPIEEM(system)
        each_step = seconds(lambda s=solver, x=h: s(x)) / solver(h).iterations.sum().item()
        # The fused path allocates through NumPy, which reports to tracemalloc.
        tracemalloc.start()
        solver(h)
        costs.append((each_step, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    (small_time, small_memory), (large_time, large_memory) = costs
    print(
        f"N from 128 to 1,280 at K = 16: {small_time * 1e6:.1f} to {large_time * 1e6:.1f} µs an iteration "
        f"({large_time / small_time:.1f}×), and {large_memory / small_memory:.1f}× the peak memory."
    )


@torch.enable_grad()
def training_step(h: torch.Tensor, system: qm.System) -> None:
    layer = qm.UnrolledQGPIEEM.pretrained(single(system, slice(64)), safeguard=False).train()
    elapsed = seconds(lambda: layer(h[:64]).energy_efficiency.log().mean().backward())
    print(f"Forward and backward, {layer.num_layers} layers, 64 channels: {elapsed * 1e3:.0f} ms.")


def cold_start() -> None:
    program = "import torch_qmimo as qm; h, s = qm.Scenario().sample(1); qm.QGPIEEM(s)(h)"
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            start = time.perf_counter()
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", program], env=environment, check=True, capture_output=True)
            print(f"A new process to its first result, cache {state}: {time.perf_counter() - start:.1f} s.")


def plot(h: torch.Tensor, system: qm.System, path: Path) -> None:
    solvers = {method.label: build_solver(name, system) for name, method in METHODS.items()}
    solvers["MaxEE, fast"] = qm.MaxEE(system, effort="fast")
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    axes = figure.subplots()
    for (label, solver), marker in zip(solvers.items(), "*PoXx+D^<>^<>p"[: len(solvers)], strict=True):
        out, elapsed = solver(h), seconds(lambda s=solver: s(h), 3)
        label = f"{label}: sum SE {out.sum_rate.mean():.1f}, {out.users_served.double().mean():.1f} users"
        face = "none" if label.startswith(("RZF", "ZF", "MRT")) else "black"
        point = (elapsed / len(h) * 1e6, out.energy_efficiency.mean())
        axes.plot(*point, marker, color="black", markerfacecolor=face, markersize=8, label=label)
    axes.set(
        xscale="log", yscale="log", xlabel="Time for a channel on one thread (µs)", ylabel="EE (bit/J/Hz)"
    )
    axes.set_yticks([2, 5, 10, 20, 30], ["2", "5", "10", "20", "30"])
    axes.set_yticks([], minor=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="also draw EE against time for every solver")
    args = parser.parse_args()
    threadpool_limits(1, "blas")
    torch.set_num_threads(1)
    against_dense(32, 8, 1024)
    against_dense(256, 16, 64)
    h, system = qm.Scenario().sample(1024)
    against_sionna(h, system)
    threads(h, system)
    growth()
    training_step(h, system)
    cold_start()
    if args.plot:
        plot(h, system, args.plot)


if __name__ == "__main__":
    main()
