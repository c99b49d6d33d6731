"""Where a run of the layers starts: the users and antennas that it may use, and how high it aims.

The layers find a local optimum, and seldom drop a user or swap an antenna to reach a better one. Another
start does. Each is a function of the sample alone, so no seed and no order of the antennas changes a result.
"""

from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import widened
from torch_qmimo.algorithms.problem import Problem, thinned
from torch_qmimo.algorithms.score import Score
from torch_qmimo.algorithms.steps.direction import transmit
from torch_qmimo.algorithms.steps.uplink import dual_loads
from torch_qmimo.algorithms.steps.user_order import (
    flipped_values,
    gram_matrix,
    nested_sets,
    rate_behind_adc,
    required_users,
)
from torch_qmimo.algorithms.unrolled.units import rates_of_units, rearranged, unit_watts, whole_units
from torch_qmimo.model.goal import Goal, weighted_sum
from torch_qmimo.model.link import through_dacs
from torch_qmimo.model.rates import carried_rates
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.tensors import band_mean, or_one, total_power

# The first start takes in one more user only for this share of the estimated sum rate.
MIN_GAIN = 1e-3
# A user with less than this share of the highest rate counts as not served.
MIN_RATE_SHARE = 0.02
# The first start aims this much above the floors, so that the gate leaves enough antennas to meet them.
FIRST_MARGIN = 0.005
# After a miss, each further start aims this much higher, beyond what was missed.
EXTRA_AIM = 0.01
# Under a high price the layers drop users and antennas too early, so further starts see this share of it.
PRICE_SHARE = 0.7
# On a wider band, so many subcarriers choose a further start's users.
SUBCARRIERS = 16


class Start(NamedTuple):
    users: Tensor  # [B, K]
    antennas: Tensor  # [B, N]
    aim: Tensor  # [B]: the layers aim at this multiple of the floors
    price_share: Tensor  # [B]: and see this share of a watt's price

    def narrowed(self, problem: Problem) -> Problem:
        """The other users and antennas lose their channel, so they get no power, and no rate changes."""
        link, kept = problem.link, (self.users[:, :, None] & self.antennas[:, None])[:, None]
        link = link._replace(channel=link.channel * kept, distortion=link.distortion * kept)
        return Problem(link, problem.goal)

    def aimed(self, goal: Goal) -> Goal:
        floors = None if goal.min_user_rate is None else goal.min_user_rate * self.aim[:, None]
        price = None if goal.watt_price is None else goal.watt_price * self.price_share
        return goal._replace(
            min_sum_rate=goal.min_sum_rate * self.aim, min_user_rate=floors, watt_price=price
        )


class Move(NamedTuple):
    """From the best result so far to the next start. The numbers are shares of the antennas that were on."""

    adds_user: bool = False
    drops_user: bool = False
    offers_all: bool = False  # every antenna, if the users have changed
    withheld: float = 0.0  # of the antennas that were on, so many of the least useful are not offered
    offered: float = 1.0  # of those that were off, so many of the most useful are
    rearranges: bool = False  # where access points draw watts, they move in place of all the above


# The starts of a round go from the same result, so they run side by side.
ROUNDS = (
    (
        Move(drops_user=True, offers_all=True, offered=0.5),
        Move(adds_user=True, drops_user=True, offers_all=True, offered=2.0),
        Move(adds_user=True, offers_all=True, offered=0.25, rearranges=True),
    ),
    (
        Move(drops_user=True),
        Move(adds_user=True, drops_user=True, withheld=0.1, offered=2.0),
        Move(withheld=0.1),
        Move(offered=0.1, rearranges=True),
    ),
)
MOVES = [move for moves in ROUNDS for move in moves]


def in_rounds(numbers: range) -> list[list[int]]:
    """Further starts, which are numbered from 0, round by round."""
    rounds = [index for index, moves in enumerate(ROUNDS) for _ in moves]
    return [list(x) for _, x in groupby(numbers, lambda number: rounds[number % len(MOVES)])]


def first_aim(screening: Any, margin: bool) -> Any:
    """A number or a tensor, as `screening` is."""
    return 1 + FIRST_MARGIN * margin * screening


@torch.no_grad()
def first_start(problem: Problem, screening: Tensor | None, margin: bool) -> Start:
    """Every antenna. With `screening`, no user that would lower the sum rate at full power."""
    link = problem.link
    screening = torch.ones_like(link.fixed_power[:1]) if screening is None else screening.to(link.fixed_power)
    users = screened_users(problem) | (screening == 0)
    aim = first_aim(screening, margin).expand_as(link.fixed_power)
    return Start(users, torch.ones_like(link.dac_gain, dtype=torch.bool), aim, torch.ones_like(aim))


def screened_users(problem: Problem) -> Tensor:
    """Those in the best nested set of any subcarrier, with power in proportion to SINR/(1 + SINR)."""
    link, goal = problem = _for_estimates(problem)
    tau = torch.ones_like(link.fixed_power)
    sets, sinr = nested_sets(
        problem, gram_matrix(link, tau, tau / link.channel.shape[-2]), by_subcarrier=True
    )
    fill = sinr / (sinr + 1)
    sinr = sinr * fill * (sinr.shape[-1] / or_one(fill.sum(-1, keepdim=True)))
    # Subcarriers come before samples, so that the link's fields broadcast.
    rates = carried_rates(link.code, rate_behind_adc(sinr.movedim(2, 1), link.adc_distortion))
    value = weighted_sum(rates, goal.user_weights).movedim(1, 2) * (1 - MIN_GAIN * sets.sum(-1))
    return sets.take_along_dim(value.argmax(0)[None, ..., None], 0)[0].any(1)


def next_starts(
    problem: Problem, best: Solution, score: Score, numbers: list[int], failures: Tensor
) -> Start:
    """One round of further starts, `[M, B, ...]`, after `failures [B, 1]` rounds that did not beat `best`.

    So that no start comes twice, each failure takes a less promising user, and each lap through the rounds
    one more antenna.
    """
    lap, moves = failures // len(ROUNDS), [MOVES[number % len(MOVES)] for number in numbers]
    u, active, missed = through_dacs(problem.link, best.w), best.active, ~score.feasible
    served = (best.rates >= MIN_RATE_SHARE * best.rates.amax(-1, keepdim=True)) | required_users(problem)
    tau, on = or_one(total_power(u)), active.sum(-1, keepdim=True)
    loads = dual_loads(transmit(problem.link, u).reception, tau, problem.goal.user_weights)
    place, starts = _places_of_antennas(problem, loads, active), []
    # In steps, so that a start has no gradient of its own.
    reached = (score.merit.clamp_min(0.5) / EXTRA_AIM).round() * EXTRA_AIM
    user_sets = _moved_users(problem, served, tau, active, moves, failures)
    afresh = missed | ~active.any(-1)
    for number, move, users in zip(numbers, moves, user_sets, strict=True):
        if move.rearranges and problem.link.points is not None:
            first, few = active | afresh[:, None], thinned(problem, SUBCARRIERS)
            users, antennas = served, rearranged(few, first, band_mean(loads, keepdim=True))
        else:
            withheld = active & (place < (move.withheld * on + lap).clamp_max(on - 1))
            offered = ~active & (-1 - place < move.offered * on + lap)
            antennas = (active | whole_units(problem.link, offered)) & ~whole_units(problem.link, withheld)
            antennas = antennas | (afresh | (move.offers_all & (users != served).any(-1)))[:, None]
        aim = ((1 + EXTRA_AIM) / reached) ** min(number + 1, len(MOVES))
        starts.append(Start(users, antennas, aim.where(missed, 1), torch.full_like(aim, PRICE_SHARE)))
    return Start(*map(torch.stack, zip(*starts, strict=True)))


def _moved_users(
    problem: Problem, served: Tensor, tau: Tensor, active: Tensor, moves: list[Move], rank: Tensor
) -> list[Tensor]:
    """A user joins, or leaves, or both. `rank` is 0 for the most promising."""
    if not any(move.adds_user or move.drops_user for move in moves):
        return [served] * len(moves)
    problem = _for_estimates(thinned(problem, SUBCARRIERS))
    gram = gram_matrix(problem.link, tau.double(), active.double().mean(-1) / served.sum(-1))

    def chosen(values: Tensor, candidates: Tensor, rank: Tensor | int = rank) -> Tensor:
        ranks = _ranks(-values.where(candidates, -torch.inf))
        return candidates & (ranks == rank % candidates.sum(-1, keepdim=True).clamp_min(1))

    values, free = flipped_values(problem, gram, served), served & ~required_users(problem)
    joined = served | chosen(values, ~served)
    swappable = free & (joined != served).any(-1, keepdim=True)
    sets = {
        (False, False): served,
        (True, False): joined,
        (False, True): served ^ chosen(values, free & (served.sum(-1, keepdim=True) > 1)),
        (True, True): joined ^ chosen(flipped_values(problem, gram, joined), swappable, 0),
    }
    return [sets[move.adds_user, move.drops_user] for move in moves]


def _places_of_antennas(problem: Problem, loads: Tensor, active: Tensor) -> Tensor:
    """By their use for their watts: from 0 upwards for those that are on, and below 0 for the others."""
    link, goal = problem
    worth = weighted_sum(rates_of_units(link, active, loads).movedim(1, 0), goal.user_weights).T
    worth = (worth / or_one(unit_watts(link))).atan()
    return _ranks(worth + torch.pi * active) - (~active).sum(-1, keepdim=True)


def _ranks(values: Tensor) -> Tensor:
    """From 0 for the lowest."""
    order = values.argsort(stable=True)
    return order.scatter(-1, order, torch.arange(order.shape[-1], device=order.device).expand_as(order))


def _for_estimates(problem: Problem) -> Problem:
    link, goal = widened(problem)
    if goal.user_weights is not None:
        # A sum floor counts every user alike.
        goal = goal._replace(user_weights=goal.user_weights + (goal.min_sum_rate > 0)[:, None])
    return Problem(link, goal)
