"""How much of each stage the search does."""

from typing import NamedTuple

from torch_qmimo.algorithms.fixed_set.power_costs import needs_costs
from torch_qmimo.algorithms.fixed_set.refine import Refinement
from torch_qmimo.algorithms.search.local_search import Budget
from torch_qmimo.algorithms.search.moves import FEW_SUBCARRIERS
from torch_qmimo.model.link import Link

# The first and the last refinement decide feasibility and accuracy, so they may take longer.
LONG_REFINEMENT = 60
# Under local limits or real converters a step falls a little short of its aim, so it aims this much higher.
MARGIN = 3e-3
# So many steps of power control judge a proposal, and the second where multipliers or a schedule must settle.
STEPS, SLOW_STEPS = 2, 12


class Effort(NamedTuple):
    breadth: int  # of the local search from the best start
    polishing: int  # gradient steps under real converters
    orders: int = 0  # of the users, each with another one first, whose nested sets are starts
    every_set_up_to: int = 0  # with so few users, every set of them is a start
    finalists: int = 0  # the best of those starts, which get a round each
    exhaustive: bool = False  # all such starts run even where many antennas are spare


# Each goes on from the result of the one before.
EFFORTS = {
    "fast": Effort(breadth=8, polishing=15),
    "balanced": Effort(breadth=40, polishing=60, orders=4, every_set_up_to=4, finalists=3),
    "thorough": Effort(
        breadth=400, polishing=200, orders=16, every_set_up_to=8, finalists=16, exhaustive=True
    ),
}


def margin_for(link: Link) -> float:
    return MARGIN if link.limits.any_local or link.converters is not None else 0.0


def settling(link: Link) -> Refinement:
    return Refinement(LONG_REFINEMENT, 1e-3, margin_for(link))


def budget_for(link: Link, breadth: int | None) -> Budget:
    """With no other limit, or with None, for the elimination alone."""
    slow, limit = needs_costs(link) or 1 < link.subcarriers <= FEW_SUBCARRIERS, 2 * link.channel.shape[-1] + 8
    refinement = Refinement(SLOW_STEPS if slow else STEPS, 1e-3, margin_for(link), gives_up=slow)
    return Budget(limit, 0 if breadth is None else limit, breadth or 0, refinement)
