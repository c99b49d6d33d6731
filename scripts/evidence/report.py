"""What the measuring scripts share: timing, printing their figures, and picking tables by name."""

import argparse
import statistics
import time
import timeit
from collections.abc import Callable, Collection

from torch import Tensor

import torch_qmimo as qm
from torch_qmimo.model.rates import SERVED_RATE

SERVICE = ("Mean EE", "Overall EE", "Sum SE", "Users served")


def header(*columns: str, left: int = 1) -> None:
    """Of a Markdown table whose first `left` columns hold text."""
    print()
    row(*columns)
    print(f"|{'---|' * left}{'--:|' * (len(columns) - left)}")


def row(*cells: object) -> None:
    print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |", flush=True)


def service(rates: Tensor, power: Tensor, digits: tuple[int, int, int] = (2, 1, 1)) -> list[str]:
    """The cells of `SERVICE`, with `digits` for EE, sum SE and users. One below 1 gets three digits."""
    total = rates.sum(-1)
    figures = (total / power, total.sum() / power.sum(), total, (rates > SERVED_RATE).sum(-1))
    means = zip((x.double().mean() for x in figures), (digits[0], *digits), strict=True)
    return [f"{mean:.{count if mean >= 1 else 3}f}" for mean, count in means]


def side_by_side(
    *calls: Callable[[], object], repeats: int = 7, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The median time of each warm call. They take turns, so that a busy moment slows all alike."""
    times = [[timeit.timeit(call, timer=clock, number=1) for call in calls] for _ in range(repeats + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def one_by_one(solver: qm.Solver, h: Tensor, floor: Tensor | None) -> Callable[[], object]:
    """A function that solves the channels in a call each."""
    calls = [
        (x, {"system": solver.system[i]} | ({} if floor is None else {"min_sum_rate": floor[i]}))
        for i, x in enumerate(h)
    ]
    return lambda: [solver(x, **keywords) for x, keywords in calls]


def add_names(parser: argparse.ArgumentParser, known: Collection[str]) -> None:
    """Adds `names`, any number of `known` and by default all. `choices` refuses none before Python 3.12."""
    parser.add_argument(
        "names", metavar="NAME", nargs="*", type=_one_of(known), default=list(known), help=", ".join(known)
    )


def _one_of(known: Collection[str]) -> Callable[[str], str]:
    def checked(name: str) -> str:
        if name not in known:
            raise argparse.ArgumentTypeError(f"no {name!r}; choose from {', '.join(known)}")
        return name

    return checked
