"""One price of a watt for all channels, fitted in passes over their chunks."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_qmimo.algorithms.watt_price import find_price
from torch_qmimo.distributed import Item, Workers
from torch_qmimo.experiments.scoring.back_off import at_each_budget, best_budget
from torch_qmimo.experiments.scoring.entries import Entry, takers
from torch_qmimo.experiments.scoring.outcome import Chunk, run_entry
from torch_qmimo.model.goal import goal_settings
from torch_qmimo.model.settings import like

# The fit starts from the price of one chunk in this many.
_THINNING = 8
_ALONE = Workers()


def fit_price(
    entry: Entry,
    read: Callable[[Item], tuple[Chunk, np.ndarray | None]],
    parts: Sequence[Item],
    mean_sum_rate: float,
    workers: Workers = _ALONE,
) -> float:
    """`read` gives the chunk of one of the `parts`, and which of its samples do not count."""

    if entry.sleep:
        raise ValueError(
            "give sleep_period or mean_sum_rate, not both: with sleep, the floors decide the rate"
        )

    def totals(part: Item, price: float) -> Tensor:
        chunk, skipped = read(part)
        found = run_entry(entry.with_options(watt_price=price), chunk).solution
        weights = goal_settings(user_weights=entry.setting("user_weights")).get("user_weights", 1.0)
        weighted = (found.rates * like(weights, found.rates)).sum(-1)
        figures = (
            torch.stack([torch.ones_like(weighted), found.sum_rate, found.power, weighted]).double().cpu()
        )
        return figures.reshape(4, -1)[:, slice(None) if skipped is None else ~skipped].sum(1)

    def means(price: float) -> tuple[float, ...]:
        solved = workers.map(lambda part: totals(part, price), parts)
        quiet = None if workers.is_main else True
        found = list(tqdm(solved, f"trying the price {price:.4g}", len(parts), False, disable=quiet, delay=1))
        count, *sums = workers.on_main(lambda: torch.stack(found).sum(0).tolist())
        return tuple(total / max(count, 1) for total in sums)

    start = None
    if len(parts) > 2:
        # A rate may be out of reach for some of the channels, and not for all of them together.
        with suppress(ValueError):
            start = fit_price(entry, read, parts[::_THINNING], mean_sum_rate, workers)
    return find_price(means, mean_sum_rate, start)


@torch.no_grad()
def with_price(
    entries: Sequence[Entry],
    read: Callable[[Item], Chunk],
    parts: Sequence[Item],
    watt_price: float | None,
    mean_sum_rate: float | None,
) -> list[Entry]:
    """Gives every method its best means to move traffic to where bits are cheap.

    One that takes a floor on the sum and no price gets the sum rates of the first that takes a price. Any
    other has its budget chosen by the price. With `mean_sum_rate`, each has a price fitted to it.
    """
    if watt_price is None and mean_sum_rate is None:
        return list(entries)
    if watt_price is not None and mean_sum_rate is not None:
        raise ValueError("give watt_price or mean_sum_rate, not both: the rate decides the price")
    if not (leaders := takers(entries, "watt_price")):
        raise ValueError("mean_sum_rate needs a method that takes a watt_price, such as max-rate")
    priced, matched = [], []
    for entry in entries:
        price = watt_price
        if entry.method.keyword("watt_price"):
            if mean_sum_rate is not None:
                price = fit_price(entry, lambda part: (read(part), None), parts, mean_sum_rate)
            priced.append(entry.with_options(watt_price=price))
        elif not entry.method.keyword("min_sum_rate"):
            if mean_sum_rate is not None:
                price = _fit_budgets(entry, map(read, parts), mean_sum_rate)
            priced.append(replace(entry, budget_price=price))
        elif entry.setting("min_sum_rate") is None:
            label = f"{entry.label} at {leaders[0]}'s SE"
            matched.append(replace(entry, label=label, match_sum_rate=leaders[0]))
        else:
            matched.append(entry)
    after = [entry.label for entry in priced].index(leaders[0]) + 1
    return [*priced[:after], *matched, *priced[after:]]


def _fit_budgets(entry: Entry, chunks: Iterable[Chunk], mean_sum_rate: float) -> float:
    """The highest price that leaves the method this rate, or 0 if none does. It solves each chunk once."""
    tables = [(x.sum_rate, x.power, x.feasible) for x, _ in (at_each_budget(entry, x) for x in chunks)]
    rates, watts, feasible = (
        torch.cat([x.reshape(len(x), -1) for x in field], 1) for field in zip(*tables, strict=True)
    )

    def falls_short(price: float) -> bool:
        return bool(rates.gather(0, best_budget(rates, watts, feasible, price)).mean() < mean_sum_rate)

    prices = [0.0, *np.geomspace(1e-9, 1e9, 2**16).tolist()]
    return prices[max(bisect_left(prices, True, key=falls_short) - 1, 0)]
