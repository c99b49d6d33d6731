"""Runs a method with all that its entry asks for: a budget chosen by a price, sleep, and a proof."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from torch_qmimo.algorithms.duty import search_duty, while_sending
from torch_qmimo.experiments.scoring.back_off import run_at_price
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.outcome import Chunk, Outcome, Sleep, judge, run_entry
from torch_qmimo.solvers.duty_cycle import read_sleep
from torch_qmimo.solvers.proof import check_provable
from torch_qmimo.solvers.search import MinPower, least_watts_at


def with_sleep(entry: Entry, period: Any, states: Any, site: str | None = None) -> Entry:
    """Checks the sleep before any work. Without `states`, those of the `site` hold."""
    if period is None:
        if states is not None:
            raise ValueError("sleep_states needs a sleep_period")
        return entry
    if states is None and site is None:
        raise ValueError("sleep_period needs sleep_states, or a site that has them, such as tr38.864")
    if not (entry.floors or entry.match_sum_rate):
        raise ValueError("sleep_period needs min_sum_rate or min_user_rate: with no demand, it only sleeps")
    return replace(entry, sleep=read_sleep(site if states is None else states, period))


def with_proof(entries: Sequence[Entry], chunk: Chunk) -> list[Entry]:
    """Refuses, before any work, what cannot be bounded."""
    if chunk.streams is not None:
        raise ValueError("no bound can be proven for users with several antennas (streams, or m in --axes)")
    check_provable(chunk.system)
    return [replace(entry, prove=True) for entry in entries]


def run_method(entry: Entry, chunk: Chunk) -> Outcome:
    if entry.sleep is None:
        return _proven(entry, _run_awake(entry, chunk))
    trials: list[Outcome] = []
    bar = tqdm(desc="trying duties", unit=" solves", disable=None, leave=False, delay=2)

    def solve(floors: Mapping[str, Any]) -> Any:
        trials.append(_run_awake(_with_floors(entry, floors), chunk))
        bar.update()
        return trials[-1].solution

    takes_floors, has_outage = (
        any(map(entry.method.keyword, entry.floors)),
        entry.setting("outage") is not None,
    )
    with bar:
        cycle = search_duty(
            solve, entry.floors, *entry.sleep, takes_floors=takes_floors, has_outage=has_outage
        )
    sending = _with_floors(entry, while_sending(entry.floors, cycle.duty))
    burst = judge(sending, chunk, cycle.solution, trials[0].solver)
    burst = _proven(sending, burst._replace(seconds=sum(x.seconds for x in trials)))
    watts = cycle.mean_power - cycle.duty * cycle.solution.power
    sleep = Sleep(cycle.duty, cycle.sleep_state, watts, burst)
    bound = None if burst.lower_bound is None else sleep.mean_watts(burst.lower_bound)
    return burst._replace(
        solution=sleep.over_time(burst.solution), floors=entry.floors, sleep=sleep, lower_bound=bound
    )


def _run_awake(entry: Entry, chunk: Chunk) -> Outcome:
    price = entry.budget_price
    return run_entry(entry, chunk) if price is None else run_at_price(entry, chunk, price)


def _with_floors(entry: Entry, floors: Mapping[str, Any]) -> Entry:
    taken = {name: floor for name, floor in floors.items() if entry.method.keyword(name)}
    return replace(entry, common_floors=floors).with_options(**taken)


def _proven(entry: Entry, outcome: Outcome) -> Outcome:
    """With a bound on the watts at its rates. `MinPower` takes the best precoder that its proof finds."""
    if not entry.prove:
        return outcome
    chunk, solver, most = outcome.chunk, outcome.solver, entry.setting("max_antennas")
    rates, bound = outcome.solution.rates, None
    if type(solver) is MinPower and entry.floors.keys() == {"min_user_rate"} and solver.outage is None:
        start = time.perf_counter()
        best, bound = solver.solve_with_bound(chunk.h, system=chunk.system, max_antennas=most, **entry.floors)
        outcome = judge(entry, chunk, best, solver)._replace(seconds=time.perf_counter() - start)
        # That bound is for the floors, so a sample that misses them still needs one for its own rates.
        rates = outcome.solution.rates * ~outcome.solution.feasible[..., None]
    backend = entry.setting("backend") if entry.method.is_built_in else None
    own = least_watts_at(chunk.system, chunk.h, rates, max_antennas=most, backend=backend or "auto")
    bound = own if bound is None else bound.where(outcome.solution.feasible, own)
    # The rates of a precoder that is over budget may be out of reach, and an infinite bound has no mean.
    return outcome._replace(
        lower_bound=bound.where(outcome.within_budget, bound.minimum(outcome.solution.power))
    )
