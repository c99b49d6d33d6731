"""A curve of each method's EE against its sum SE, swept by the best means that the method takes.

That is one price of a watt for all channels, else a floor for each channel, else the power budget. One floor
for all channels is never used: it would force traffic onto the weak ones, where bits are dearest.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor

from torch_qmimo.algorithms.watt_price import find_price
from torch_qmimo.distributed import Item
from torch_qmimo.experiments.scoring.back_off import best_budget, outcomes_by_budget
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.measures import performance, progress_bar, to_rows
from torch_qmimo.experiments.scoring.metrics import SHANNON, Basis, Row
from torch_qmimo.experiments.scoring.outcome import Chunk, Values, run_entry
from torch_qmimo.experiments.scoring.statistics import Tally
from torch_qmimo.methods import BUILT_IN
from torch_qmimo.model.settings import NOT_NEGATIVE, as_setting, like

# No geometric mean lies between a price and 0, so that gap is split this far below the price.
_BELOW_LOWEST_PRICE = 4.0


@torch.no_grad()
def trace_frontier(
    read: Callable[[Item], Chunk], parts: Sequence[Item], entries: Sequence[Entry], basis: Basis, points: int
) -> list[Row]:
    """Up to `points` rows for each entry, by rising sum SE. `read` gives the chunk of one of the `parts`."""
    if not isinstance(points, int) or points < 2:
        raise ValueError(f"points must be at least 2, and a whole number, got {points}")
    for entry in entries:
        if (price := entry.price) is not None and torch.as_tensor(price).any():
            raise ValueError(f"method {entry.label!r} has a watt_price, but a frontier sweeps the price")
    # Q-WMMSE does not design for a code, so its rate would end the curve too early.
    fastest = Entry.of(BUILT_IN["qwmmse" if basis.rates_counted == SHANNON else "max-rate"])
    highest = cache(lambda index: run_entry(fastest, read(parts[index])).solution.sum_rate)

    def chunks() -> Iterator[Chunk]:
        for part in parts:
            # A bar is redrawn only when it is updated.
            bar.update(0)
            yield read(part)

    rows = []
    with progress_bar(len(entries), "method") as bar:
        for entry in entries:
            bar.set_description(entry.label, refresh=False)
            if entry.method.keyword("watt_price"):
                means, curve = "price", _by_price(entry, chunks, basis, points)
            elif entry.method.keyword("min_sum_rate"):
                means, curve = "floor", _by_floor(entry, chunks(), highest, basis, points)
            else:
                means, curve = "budget", _by_budget(entry, chunks(), basis, points)
            rows += [{"method": entry.label, "swept_by": means} | row for row in curve]
            bar.update()
    return rows


def _by_price(entry: Entry, chunks: Callable[[], Iterator[Chunk]], basis: Basis, points: int) -> list[Row]:
    # A price is in weighted bits, and the rows count plain ones.
    weights = entry.setting("user_weights")
    scale = 1.0 if weights is None else float(torch.as_tensor(weights).max())

    def row_at(price: float) -> Row:
        priced = entry.with_options(watt_price=scale * price)
        tallies = [Tally.of(entry.label, performance(run_entry(priced, chunk))) for chunk in chunks()]
        return to_rows(tallies, [priced], basis)[0]

    return _along_prices(row_at, points)


def _by_floor(
    entry: Entry, chunks: Iterator[Chunk], highest: Callable[[int], Tensor], basis: Basis, points: int
) -> list[Row]:
    """Each channel's floor is a share of its own highest sum SE, and never below the entry's own floor."""
    least, tallies = as_setting("min_sum_rate", entry.floors.get("min_sum_rate", 0.0), NOT_NEGATIVE), []
    for index, chunk in enumerate(chunks):
        for share in (point / (points - 1) for point in range(points)):
            floor = torch.maximum(share * highest(index), like(least, chunk.h))
            floored = entry.with_options(min_sum_rate=floor)
            tallies.append(Tally.of(entry.label, performance(run_entry(floored, chunk)), share))
    return to_rows(tallies, [floored], basis, "floor_share")


def _by_budget(entry: Entry, chunks: Iterator[Chunk], basis: Basis, points: int) -> list[Row]:
    """The method runs once at each budget. A price then chooses among those on each channel."""
    tables: list[Values] = []
    for chunk in chunks:
        found = [performance(outcome) for outcome in outcomes_by_budget(entry, chunk)]
        tables.append(
            {name: torch.stack(torch.broadcast_tensors(*(x[name] for x in found))) for name in found[0]}
        )

    def row_at(price: float) -> Row:
        tallies = []
        for table in tables:
            best = best_budget(table["sum_rate"], table["power"], table["feasible"], price)
            tallies.append(
                Tally.of(entry.label, {name: x.take_along_dim(best, 0) for name, x in table.items()})
            )
        return to_rows(tallies, [replace(entry, budget_price=price)], basis)[0]

    return _along_prices(row_at, points)


def _along_prices(row_at: Callable[[float], Row], points: int) -> list[Row]:
    """From the price with the most bits per joule down to 0. Each new one splits the widest gap in rate."""
    row_at = cache(row_at)
    if not row_at(0.0)["sum_rate"]:
        return [row_at(0.0)]
    dearest = find_price(lambda price: (row_at(price)["sum_rate"], row_at(price)["power"]))
    prices = sorted({dearest or row_at(0.0)["overall_energy_efficiency"], 0.0}, reverse=True)

    def width(gap: tuple[float, float]) -> float:
        """A jump in the rate counts for less as its prices close in, or it would take every point."""
        high, low = gap
        return abs(row_at(low)["sum_rate"] - row_at(high)["sum_rate"]) * math.sqrt(1 - low / high)

    while len(prices) < points:
        high, low = max(pairwise(prices), key=width)
        prices.insert(prices.index(low), math.sqrt(high * low) or high / _BELOW_LOWEST_PRICE)
    return [*map(row_at, prices)]
