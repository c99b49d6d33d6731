"""The share of the time to send, and the state to sleep in, with the fewest mean watts.

At a duty d, the floors while sending are the demands over d, and a solver meets them with P(d) watts. Then

    mean watts = d·P(d) + (1 − d)·sleep watts + transition joules/period,    for d ≤ 1 − transition/period.

The search is a branch and bound on d. P falls as d grows, so between two duties a < b that were tried, the
mean is at least the formula's value at the duty a with the watts P(b). Each step splits the interval where
that bound is lowest in any state. One solve serves all states, since P does not depend on them.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.goal import FLOOR_MARGIN, goal_settings, meets
from torch_qmimo.model.settings import like
from torch_qmimo.model.solution import Solution

MAX_SOLVES = 20
# The search ends where no interval can save this share of the watts.
TOLERANCE = 1e-3
# Until a duty proves too short, the next one is this many times shorter.
DESCENT = 4.0
AWAKE = -1


class Cycle(NamedTuple):
    """What `DutyCycle` returns."""

    solution: Solution
    duty: Tensor
    sleep_state: Tensor
    mean_rates: Tensor
    mean_power: Tensor


def while_sending(demands: Mapping[str, Any], duty: Tensor) -> dict[str, Tensor]:
    """The floors that give these mean rates."""
    duty = duty.where(duty > 0, 1)
    return {
        name: like(demand, duty) / (duty if name == "min_sum_rate" else duty[..., None])
        for name, demand in goal_settings(**demands).items()
    }


def _shortest_duty(rates: Tensor, demands: Mapping[str, Any]) -> Tensor:
    """At which these rates meet the demands."""
    on_sum, on_users = (like(demands.get(name, 0.0), rates) for name in ("min_sum_rate", "min_user_rate"))
    shares = (on_sum / rates.sum(-1)).where(on_sum > 0, 0), (on_users / rates).where(on_users > 0, 0).amax(-1)
    return torch.maximum(*shares).detach()


def search_duty(
    solve: Callable[[Mapping[str, Any]], Solution],
    demands: Mapping[str, Any],
    states: Sequence[Sequence[float]],
    period: float,
    *,
    takes_floors: bool,
    has_outage: bool,
) -> Cycle:
    """`solve` gets the floors while sending. Spare rate shortens the duty, unless it is for an outage."""
    demands = goal_settings(**demands)
    best = found = solve(demands)
    watts, seconds, joules = found.power.new_tensor(states).T
    # Rounding must not make a pause shorter than its transition.
    longest = 1 - seconds / period * (1 + 1e-6)

    def mean_watts(duty: Tensor, power: Tensor) -> Tensor:
        """With a last axis of states."""
        duty = duty[..., None]
        mean = duty * power[..., None] + (1 - duty) * watts + joules / period
        return mean.where((duty <= longest) & (duty < 1), torch.inf)

    trial = duty = torch.ones_like(found.power)
    state, least = torch.full_like(duty, AWAKE, dtype=torch.long), found.power
    searching, history = torch.ones_like(found.feasible), []
    for step in range(MAX_SOLVES if takes_floors else 1):
        if step:
            with warnings.catch_warnings():
                # A trial may ask for more than a code carries, which is no fault of the user's.
                warnings.filterwarnings("ignore", ".* the code's max_rate")
                found = solve(while_sending(demands, trial))
        shortest = _shortest_duty(found.rates, demands)
        shortest = trial * (shortest > 0) if has_outage else shortest
        found = found._replace(feasible=found.feasible & meets(trial, shortest))
        # Solvers aim just above a floor, and that margin is kept.
        shortest = torch.minimum(shortest * (1 + 2 * FLOOR_MARGIN), trial)
        mean, asleep = mean_watts(shortest, found.power).min(-1)
        better = searching & found.feasible & (mean < least)
        old, new = (*(best if step else found), duty, state, least), (*found, shortest, asleep, mean)
        *fields, duty, state, least = (
            x.where(better.view(better.shape + (1,) * (x.ndim - better.ndim)), y)
            for x, y in zip(new, old, strict=True)
        )
        best = Solution(*fields)

        history.append(torch.stack([trial, shortest * found.feasible, found.power.detach()]))
        tried, high, power = torch.stack(history, -1)
        low = (tried[..., None, :] * (tried[..., None, :] < tried[..., None])).amax(-1)
        is_open = (low < high * (1 - TOLERANCE))[..., None] & (low[..., None] < longest)
        bound, place = mean_watts(low, power).where(is_open, torch.inf).flatten(-2).min(-1, keepdim=True)
        searching = searching & (bound[..., 0] < least * (1 - TOLERANCE))
        if not searching.any():
            break
        low, high = (x.gather(-1, place // len(states))[..., 0] for x in (low, high))
        middle, limit = (
            (low * high).sqrt().where(low > 0, high / DESCENT),
            longest[place[..., 0] % len(states)],
        )
        trial = limit.where(limit < high, middle).where(searching, 1)
    return Cycle(best, duty, state, duty[..., None] * best.rates, least)
