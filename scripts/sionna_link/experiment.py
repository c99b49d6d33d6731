"""Runs the methods on one site at equal decoded throughput, and keeps each one's result in a file."""

import json
import math
import time
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

import torch_qmimo as qm
from scripts.sionna_link.link import Adaptation, CodedLink, Delivery
from scripts.sionna_link.sites import BANDWIDTH, CODE, FLOOR, Site, Size, draw_drops

LABELS = {
    "qgpi-eem": "Q-GPI-EEM",
    "scheduled": "Scheduled RZF",
    "layer": "Pretrained layer",
    "max-rate-fast": "MaxRate, fast",
    "max-rate": "MaxRate",
}
_MOST_RUNS = 4
# Each new aim lies this far past the target, so that two runs enclose it.
_OVERSHOOT = 0.01
# A price that is lower by this many percent brings about one percent more bits.
_PRICE_STEP = 3
# A price is fitted to at most this share of the highest rate that the method predicts.
_REACH = 0.98


class Result(NamedTuple):
    delivery: Delivery
    seconds: float  # of CPU time, to design all drops once. Scheduled RZF alone has no kernels.
    price: float = 0.0  # the bit/s that one more watt would bring, for a method with a price on watts


class Experiment:
    def __init__(self, site: Site, size: Size, seed: int) -> None:
        self.drops = draw_drops(site, size, seed)
        self.link = CodedLink(self.drops, Adaptation(), seed + 1)
        self.floors = {"min_user_rate": FLOOR * self.drops.required} if site.serves_all else {}
        self._fitted_price = cache(self._fit_price)

    def run(self, method: str, target: float | None) -> Result:
        """With a mean decoded throughput of `target` bit/s. Without one, a method takes what suits it."""
        h, system = self.drops.band, self.drops.system
        if method == "qgpi-eem":
            paper, seconds = _timed(qm.QGPIEEM(system, direction_tolerance=1e-8), h)
            return Result(self.link(paper.w), seconds)
        # The fast search finds nearly the same price, in a part of the time.
        price = self._fitted_price("layer" if method == "layer" else "max-rate-fast", target)
        solver, times = self._solver(method), []

        def deliver(aim: float) -> Delivery:
            out, seconds = _timed(solver, h, watt_price=price / aim**_PRICE_STEP)
            times.append(seconds)
            return self.link(out.w)

        delivery = deliver(1.0) if target is None else hold_to(target, deliver)
        return Result(delivery, sum(times) / len(times), price / self._rate(1.0))

    def _solver(self, method: str) -> qm.Solver:
        system = self.drops.system.replace(code=CODE)
        if method == "scheduled":
            return qm.ScheduledRZF(system, **self.floors)
        if method == "layer":
            return qm.UnrolledQGPIEEM.pretrained(system, **self.floors).to(self.drops.band.device)
        return qm.MaxRate(system, **self.floors, effort="fast" if method == "max-rate-fast" else "balanced")

    def _fit_price(self, method: str, target: float | None) -> float:
        solver, h = self._solver(method), self.drops.band
        if target is None:
            return qm.fit_watt_price(solver, h)
        # A few drops may decode more than the code's fit predicts of any precoder.
        highest = float(solver(h, watt_price=0.0).sum_rate.mean())
        return qm.fit_watt_price(solver, h, min(self._rate(target), _REACH * highest))

    def _rate(self, throughput: float) -> float:
        """In bit/s/Hz while data is sent."""
        return throughput / (self.drops.data_share * BANDWIDTH)


@torch.no_grad()
def run_site(site: Site, size: Size, seed: int, folder: Path, rerun: Collection[str]) -> dict[str, Result]:
    """Runs the methods in `rerun`, and those of which `folder` has no result under the same conditions.

    The first method sets the throughput for the others.
    """
    experiment = cache(lambda: Experiment(site, size, seed))
    # The paper's solver knows no floors for users.
    first, *others = ["scheduled"] if site.serves_all else ["qgpi-eem", "scheduled"]
    folder.mkdir(parents=True, exist_ok=True)

    def result(method: str, target: float | None) -> Result:
        path, conditions = folder / f"{method}.json", [list(site), list(size), seed, target]
        stored = json.loads(path.read_text("utf-8")) if path.exists() else {}
        if method in rerun or stored.get("conditions") != conditions:
            delivery, *figures = experiment().run(method, target)
            stored = {
                "conditions": conditions,
                "figures": figures,
                "delivery": [x.tolist() for x in delivery],
            }
            path.write_text(json.dumps(stored), "utf-8")
        return Result(Delivery(*torch.tensor(stored["delivery"], device="cpu")), *stored["figures"])

    results = {first: result(first, None)}
    for method in [*others, "max-rate-fast", "max-rate", "layer"]:
        results[method] = result(method, _throughput(results[first].delivery))
    return {method: results[method] for method in LABELS if method in results}


def hold_to(target: float, run: Callable[[float], Delivery]) -> Delivery:
    """Two runs on either side of the `target` throughput that share the time, or else the nearest run.

    `run` takes a factor on the throughput that the method aims at.
    """
    aim, runs = 1.0, []
    for count in range(1, _MOST_RUNS + 1):
        runs.append(run(aim))
        runs.sort(key=_throughput)
        short = [x for x in runs if _throughput(x) < target]
        if 0 < len(short) < len(runs):
            low, high = runs[len(short) - 1 : len(short) + 1]
            share = (target - _throughput(low)) / (_throughput(high) - _throughput(low))
            return Delivery(*(a.lerp(b, share) for a, b in zip(low, high, strict=True)))
        nearest = runs[-1] if short else runs[0]
        miss = math.log(target / max(_throughput(nearest), target / 2))
        aim *= math.exp(count * (miss + (_OVERSHOOT if short else -_OVERSHOOT)))
    return nearest


def _timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def _throughput(delivery: Delivery) -> float:
    return float(delivery.throughput.mean())
