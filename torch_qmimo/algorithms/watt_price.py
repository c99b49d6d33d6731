"""The one price of a watt that suits a whole set of channels.

Each trial of a price solves every channel, so few are made. Both the rate and the watts fall with the price.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch_qmimo.model.settings import POSITIVE, check

# The mean sum rate and the mean watts at a price. With weights, the mean weighted sum rate follows them.
Means = Callable[[float], tuple[float, ...]]

# The rate may be this share above the one asked for. A last trial may gain this share of bits per joule.
TOLERANCE = 2e-3
MAX_TRIALS = 30
# The rate moves by about this share of itself for each factor e in the price, until two trials say better.
FIRST_SLOPE = -0.4
# Until two prices enclose the answer, a trial moves by at most this factor.
MAX_FACTOR = 30.0
TRIALS_BEFORE_ZERO = 3
# A rate that has stopped falling, at this multiple of its bits per joule, is held up by a floor.
PROHIBITIVE = 1e3
# The steps of the pattern search.
FIRST_FACTOR, LAST_FACTOR = 16.0, 1.3


class _Trial(NamedTuple):
    price: float
    rate: float
    watts: float
    weighted_rate: float | None = None

    @property
    def efficiency(self) -> float:
        """In the price's own unit, which counts each bit by its weight."""
        rate = self.rate if self.weighted_rate is None else self.weighted_rate
        return rate / self.watts if rate > 0 else 0.0


def find_price(means: Means, mean_sum_rate: float | None = None, start: float | None = None) -> float:
    """The price that gives `mean_sum_rate`, or else the most bits per joule. It is one that was tried."""
    if mean_sum_rate is not None:
        check("mean_sum_rate", mean_sum_rate, POSITIVE)

    def attempt(price: float) -> _Trial:
        return _Trial(price, *map(float, means(price)))

    first = attempt(start or 0.0)
    if mean_sum_rate is None:
        return _most_efficient(attempt, first).price
    return _at_rate(attempt, first, mean_sum_rate).price


def climb_price(means: Means, price: float) -> float:
    """The most bits per joule by a pattern search from `price`, for a solver whose weights are unknown."""
    best, factor = _Trial(price, *means(price)), FIRST_FACTOR
    # Under small weights, even the first price above 0 was too high.
    price = price or best.efficiency
    while not best.price and price > best.efficiency * TOLERANCE**4:
        price /= factor
        best = max(best, _Trial(price, *means(price)), key=lambda x: x.efficiency)
    for _ in range(MAX_TRIALS):
        trials = (_Trial(x, *means(x)) for x in (best.price * factor, best.price / factor))
        if better := next((x for x in trials if x.efficiency > best.efficiency * (1 + TOLERANCE)), None):
            best = better
        elif (factor := math.sqrt(factor)) < LAST_FACTOR:
            break
    return best.price


def _most_efficient(attempt: Callable[[float], _Trial], first: _Trial) -> _Trial:
    """Dinkelbach's iteration: the best price equals the bits per joule that it gives."""
    best = attempt(0.0) if first.price and not first.rate else first
    if not best.rate:
        raise ValueError("no bit is carried even at a watt_price of 0, so no price is best")
    for _ in range(MAX_TRIALS):
        if abs(best.efficiency - best.price) <= TOLERANCE * best.price:
            break
        new = attempt(best.efficiency)
        if new.efficiency <= best.efficiency * (1 + TOLERANCE):
            return new if new.efficiency >= best.efficiency * (1 - TOLERANCE) else best
        best = new
    return best


def _at_rate(attempt: Callable[[float], _Trial], first: _Trial, wanted: float) -> _Trial:
    """Looks for a `cheap` price with enough rate and a `dear` one with too little, and closes in between."""
    trials, cheap, dear = [first], None, None
    for _ in range(MAX_TRIALS):
        trial = trials[-1]
        if wanted <= trial.rate <= wanted * (1 + TOLERANCE):
            return trial
        if trial.rate < wanted and not trial.price:
            raise ValueError(
                f"mean_sum_rate={wanted:g} is out of reach: a watt_price of 0 gives {trial.rate:g}"
            )
        cheap, dear = (trial, dear) if trial.rate > wanted else (cheap, trial)
        price = _secant(trials, wanted * (1 + TOLERANCE / 2))
        if cheap is None:
            # Only free watts can show that the rate is out of reach.
            price = price if len(trials) < TRIALS_BEFORE_ZERO else 0.0
        elif dear is None:
            stuck = len(trials) > 1 and trial.rate > trials[-2].rate * (1 - TOLERANCE)
            if stuck and trial.price > PROHIBITIVE * trial.efficiency:
                raise ValueError(
                    f"mean_sum_rate={wanted:g} is out of reach: the solver's floors keep it at {trial.rate:g}"
                )
        elif dear.price <= cheap.price * (1 + TOLERANCE):
            # The rate jumps here, as when a user or a whole sample is switched off.
            break
        elif not cheap.price < price < dear.price or _stalls(trials, wanted):
            price = math.sqrt(cheap.price * dear.price) or dear.price / MAX_FACTOR
        trials.append(attempt(price))
    assert cheap is not None
    return cheap


def _secant(trials: list[_Trial], aim: float) -> float:
    """The next price, if the rate is linear in the price's logarithm."""
    *earlier, last = trials
    if not last.price:
        return last.efficiency
    slope = FIRST_SLOPE * max(aim, last.rate)
    if earlier and earlier[-1].price not in (0, last.price):
        slope = (last.rate - earlier[-1].rate) / math.log(last.price / earlier[-1].price)
    limit = math.log(MAX_FACTOR)
    return last.price * math.exp((last.rate - aim) / max(-slope, abs(last.rate - aim) / limit))


def _stalls(trials: list[_Trial], wanted: float) -> bool:
    """Whether the last trial failed to halve the least miss so far."""
    *earlier, last = (abs(x.rate - wanted) for x in trials)
    return 2 * last > min(earlier)
