"""The confidence test: where one run of the layers may have chosen the wrong antennas or users."""

import torch
from torch import Tensor

from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import rate_curve

# The circuits of all antennas but one may draw this many times what the amplifiers draw.
MAX_CIRCUITS_OVER_AMPLIFIERS = 1.75
# One percent more power must buy this many percent more rate.
MIN_RATE_ELASTICITY = 0.21


@replaceable
def confidence(link: Link, state: State) -> Tensor:
    """Negative where a little more power could not make up for a wrong antenna or user.

    That is where the amplifiers draw little beside the circuits, or where power buys hardly any rate.
    """
    tau, power = state.tau, state.power
    rate, slope = (x.sum(-1) for x in rate_curve(state.direction.reception, tau)[:2])
    circuits = (power.circuit - link.fixed_power) * (1 - 1 / (state.margin > 0).sum(-1))
    return torch.minimum(
        MAX_CIRCUITS_OVER_AMPLIFIERS * power.amplifier_watts(tau) - circuits,
        slope - MIN_RATE_ELASTICITY * rate,
    )


def is_testable(problem: Problem) -> Tensor:
    """The test speaks of the sum rate. It says nothing of weights, a price, or how floors share a band."""
    link, goal = problem
    testable = torch.full_like(goal.min_sum_rate, goal.user_weights is None, dtype=torch.bool)
    if goal.min_user_rate is not None and link.subcarriers > 1:
        testable = testable & ~goal.min_user_rate.any(-1)
    return testable if goal.watt_price is None else testable & (goal.watt_price <= 0)
