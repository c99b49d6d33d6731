"""Times the solvers beside the dense NumPy Algorithm 2 and Sionna's RZF, as ratios within one run.

    python -m scripts.evidence.benchmark [NAME ...] [--file 'LABEL=PATH:AXES[:USERS]' ...]

Needs the `fast` and `sionna` extras. Times are warm CPU times on one thread, unless a row says otherwise.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torch_qmimo as qm
from scripts.evidence.families import Channels, file_family, generated
from scripts.evidence.launches import count_launches
from scripts.evidence.report import SERVICE, add_names, header, one_by_one, row, service, side_by_side
from scripts.references.dense_numpy import DenseSolver
from torch_qmimo.algorithms.calls import score
from torch_qmimo.methods import BUILT_IN

# 100 MHz of 5G, with one channel for each resource block.
CARRIER = qm.Scenario(antennas=64, users=8, subcarriers=273, delay_spread=300e-9)
FLOOR = 15.0
# A few rays for each user, one of them in line of sight, as ray tracers give them.
RAYS = {"fading": "rays", "line_of_sight_db": 6, "array_rows": 4, "snr_db": 44, "dac_bits": 4, "adc_bits": 8}


def seconds(call: Callable[[], object], repeats: int = 7) -> float:
    return side_by_side(call, repeats=repeats)[0]


def speed_row(case: str, time_each: float, dense_time: float, out: qm.Solution) -> None:
    speed = f"{time_each * 1e6:,.1f}", f"{dense_time / time_each:,.1f}×"
    row(case, *speed, *service(out.rates, out.power, (3, 2, 2)))


def dense_baseline(h: torch.Tensor, system: qm.System) -> float:
    """Prints its row, and returns the seconds for a channel."""
    channels = h.cdouble().numpy()
    bits = [x.double().numpy() for x in (system.dac_bits, system.adc_bits)]
    DenseSolver(channels[0], bits[0][0], bits[1][0], system.max_power, system.noise_power).solve()
    start = time.process_time()
    w = [
        DenseSolver(*x, system.max_power, system.noise_power).solve()
        for x in zip(channels, *bits, strict=True)
    ]
    elapsed = time.process_time() - start
    found = score(system, h.cdouble(), torch.from_numpy(np.stack(w)))
    speed_row("Dense NumPy, complex128", elapsed / len(h), elapsed / len(h), found)
    return elapsed / len(h)


def against_dense(antennas: int, users: int, batch: int) -> None:
    header(f"N = {antennas}, K = {users}, batch {batch}", "µs a channel", "Speed", *SERVICE)
    h, system = qm.Scenario(antennas=antennas, users=users).sample(batch)
    dense = dense_baseline(h, system)
    for backend, channels in [("fused", h), ("fused", h.cdouble()), ("torch", h)]:
        solver = qm.QGPIEEM(system, backend=backend)
        elapsed = seconds(partial(solver, channels), 3 if backend == "torch" else 7)
        precision = "" if channels is h else ", complex128"
        speed_row(f"`QGPIEEM`, {backend}{precision}", elapsed / batch, dense, solver(channels))
    if antennas == 32:
        solver = qm.QGPIEEM(system)
        calls = [(h[i], system[i]) for i in range(batch)]
        elapsed = seconds(lambda: [solver(x, system=own) for x, own in calls], 5)
        outs = [solver(x, system=own) for x, own in calls]
        stacked = qm.Solution(*map(torch.stack, zip(*outs, strict=True)))
        speed_row("`QGPIEEM`, fused, one channel a call", elapsed / batch, dense, stacked)


def ratio_row(case: str, ours: float, rival: str, theirs: float) -> None:
    ratio = f"{theirs / ours:.1f}× as fast" if theirs > ours else f"{ours / theirs:.1f}× its time"
    row(case, f"{ours * 1e3:,.1f}", rival, f"{theirs * 1e3:,.1f}", ratio)


def against_sionna(h: torch.Tensor, system: qm.System) -> None:
    from sionna.phy.mimo import rzf_precoding_matrix

    def compare(
        case: str, h: torch.Tensor, system: qm.System, floor: torch.Tensor | None, safeguard: bool = True
    ) -> None:
        alpha = torch.full(h.shape[:-2], h.shape[-2] * system.noise_power / system.max_power)
        layer = qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=floor, safeguard=safeguard)
        ours, theirs = side_by_side(lambda: layer(h), lambda: rzf_precoding_matrix(h, alpha), repeats=15)
        ratio_row(case, ours, "Sionna's RZF", theirs)

    floor = qm.QGPIEEM(system)(h).sum_rate
    compare("Layer, batch 1024", h, system, None)
    compare("The same with floors", h, system, floor)
    compare("The same with no safeguard", h, system, floor, safeguard=False)
    for count, case in ((1, "Layer, one 5G carrier"), (16, "Layer, 16 such carriers")):
        band, wide = CARRIER.sample(count)
        compare(case, band, wide, 0.8 * qm.QRZF(wide)(band).sum_rate)


def on_other_channels(families: dict[str, Callable[[int], Channels]]) -> None:
    """With one floor for all. How long the layer takes depends on how many samples get further starts."""
    from sionna.phy.mimo import rzf_precoding_matrix

    header("Channels", "Solver", "µs a channel", "Times Sionna's RZF", *SERVICE, "Floors met", left=2)
    for label, draw in families.items():
        h, system = draw(1024)
        alpha = torch.full(h.shape[:-2], h.shape[-2] * system.noise_power / system.max_power)
        solvers = {
            "Layer, no safeguard": qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=FLOOR, safeguard=False),
            "Layer": qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=FLOOR),
        }
        rzf = partial(rzf_precoding_matrix, h, alpha)
        for name, solver in solvers.items():
            (ours, theirs), out = side_by_side(partial(solver, h), rzf, repeats=7), solver(h)
            speed = f"{ours / len(h) * 1e6:,.0f}", f"{ours / theirs:,.1f}"
            row(
                label,
                name,
                *speed,
                *service(out.rates, out.power, (1, 1, 1)),
                f"{out.feasible.double().mean():.1%}",
            )
            label = ""


def many_users() -> None:
    cases = [qm.Scenario(users=users).sample(count) for users, count in ((8, 256), (80, 32))]
    times = side_by_side(*(partial(qm.MaxEE(system, FLOOR), h) for h, system in cases), repeats=3)
    few, many = (time / len(h) for time, (h, _) in zip(times, cases, strict=True))
    print(f"`MaxEE` from K = 8 to 80: {few * 1e3:.1f} to {many * 1e3:.1f} ms a channel ({many / few:.0f}×).")
    for label, fields in (("the paper's cell", {}), ("rays", RAYS)):
        h, system = generated(128, users=80, **fields)
        layers = (
            qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=FLOOR, safeguard=x) for x in (True, False)
        )
        default, one = side_by_side(*(partial(layer, h) for layer in layers), repeats=3)
        print(f"K = 80 on {label}: the layer's default takes {default / one:.1f} times one start.")


@torch.enable_grad()
def launches() -> None:
    header("Forward and backward, torch path", "Operations", "Waits", "Tensors from lists")
    h, system = qm.Scenario().sample(64)
    cases = {
        "One start, frozen": (False, {"min_sum_rate": FLOOR}),
        "One start, training": (True, {"min_sum_rate": FLOOR}),
        "One start, a floor for each user": (False, {"min_user_rate": 0.5}),
        "Eight starts, frozen": (False, {"min_sum_rate": FLOOR, "starts": 8}),
    }
    for case, (training, options) in cases.items():
        layer = qm.UnrolledQGPIEEM.pretrained(system, safeguard=False, backend="torch", **options)
        layer.train(training).requires_grad_(training)
        found = count_launches(lambda x=layer: x(h.requires_grad_()).energy_efficiency.sum().backward())
        row(case, *(f"{x:,}" for x in found))


def against_torch(case: str, call: Callable[[str], Callable[[], object]], repeats: int = 3) -> None:
    ours, theirs = side_by_side(call("fused"), call("torch"), repeats=repeats)
    ratio_row(case, ours, "Torch path", theirs)


@torch.enable_grad()
def backward_pass(h: torch.Tensor, system: qm.System, floor: torch.Tensor) -> None:
    def step(count: int, training: bool, backend: str) -> Callable[[], object]:
        options = {"min_sum_rate": floor[:count], "safeguard": not training, "backend": backend}
        layer = (
            qm.UnrolledQGPIEEM.pretrained(system[:count], **options).train(training).requires_grad_(training)
        )
        channels = h[:count].clone().requires_grad_(not training)
        return lambda: layer(channels).energy_efficiency.log().mean().backward()

    for count, training in itertools.product((64, 1024), (True, False)):
        case = f"Forward and backward, batch {count}, {'training' if training else 'frozen'}"
        against_torch(case, partial(step, count, training))


def search(h: torch.Tensor, system: qm.System) -> None:
    """At half of Q-WMMSE's sum SE. Near the highest rate, few moves are left and the search is quicker."""
    floor = qm.QWMMSE(system)(h).sum_rate / 2
    against_torch(
        "`MaxEE`, 10 channels one by one", lambda x: one_by_one(qm.MaxEE(system, backend=x), h[:10], floor), 1
    )
    against_torch(f"`MaxEE`, batch {len(h)}", lambda x: partial(qm.MaxEE(system, floor, backend=x), h), 1)
    band, wide = CARRIER.sample(1)
    high = 0.8 * qm.QRZF(wide)(band).sum_rate
    against_torch("`MaxEE`, one 5G carrier", lambda x: partial(qm.MaxEE(wide, high, backend=x), band), 1)


def against_torch_path() -> None:
    h, system = qm.Scenario().sample(1024)
    header("Case", "ms", "Beside", "ms", "Ratio")
    backward_pass(h, system, qm.QGPIEEM(system)(h).sum_rate)
    search(h[:256], system[:256])


def against_rzf(files: dict[str, Callable[[int], Channels]]) -> None:
    header("Case", "ms", "Beside", "ms", "Ratio")
    against_sionna(*qm.Scenario().sample(1024))
    on_other_channels({"The paper's cell": generated, "Generated rays": partial(generated, **RAYS)} | files)


def threads(h: torch.Tensor, system: qm.System) -> None:
    def on(count: int, call: Callable[[], object]) -> None:
        torch.set_num_threads(count)
        call()

    calls = {BUILT_IN[x].label: partial(BUILT_IN[x].build(system), h) for x in ("qgpi-eem", "unrolled")}
    layer = qm.UnrolledQGPIEEM.pretrained(system, safeguard=False).train()
    calls["training"] = torch.enable_grad()(lambda: layer(h).energy_efficiency.log().mean().backward())
    for label, call in calls.items():
        two, one = side_by_side(
            partial(on, 2, call), partial(on, 1, call), repeats=15, clock=time.perf_counter
        )
        print(f"Two threads, {label}: {one / two:.2f}× as fast as one.")
    torch.set_num_threads(1)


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


def first_run() -> None:
    """The README's first example in a new process, with an empty cache and with Numba hidden."""
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    example = readme.split("```python\n")[1].split("```")[0]

    def run(prelude: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            environment = {
                **os.environ,
                "NUMBA_CACHE_DIR": folder,
                "TORCH_QMIMO_COMPILE": "",
                "OMP_NUM_THREADS": "1",
            }
            subprocess.run(
                [sys.executable, "-c", prelude + example],
                env=environment,
                cwd=folder,
                check=True,
                capture_output=True,
            )

    ours, theirs = side_by_side(
        partial(run, ""),
        partial(run, "import sys; sys.modules['numba'] = None\n"),
        repeats=2,
        clock=time.perf_counter,
    )
    print(f"The README's first example: {ours:.1f} s with an empty cache, and {theirs:.1f} s without Numba.")


@torch.no_grad()
def main() -> None:
    parts: dict[str, Callable[[], object]] = {
        "dense": lambda: [against_dense(32, 8, 512), against_dense(256, 16, 16)],
        "rzf": lambda: against_rzf(dict(args.file)),
        "torch": against_torch_path,
        "launches": launches,
        "users": many_users,
        "threads": lambda: threads(*qm.Scenario().sample(1024)),
        "growth": growth,
        "first-run": first_run,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, parts)
    parser.add_argument(
        "--file", type=file_family, action="append", default=[], help="LABEL=PATH:AXES[:USERS]"
    )
    args = parser.parse_args()
    threadpool_limits(1, "blas")
    torch.set_num_threads(1)
    os.environ["TORCH_QMIMO_COMPILE"] = "always"
    for name in args.names:
        parts[name]()


if __name__ == "__main__":
    main()
