"""The streams of users with several antennas, as the single-antenna users that a solver knows.

A stream that is received with the unit combiner q is a user with the channel qᴴ·H. The solver and the
LMMSE combiners take turns, and every turn is scored with the true rates of `model/receivers.py`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate, repeated, take
from torch_qmimo.algorithms.problem import BUDGET_MARGIN, Problem, check_result
from torch_qmimo.algorithms.score import Score, best_index, score_of
from torch_qmimo.model.goal import FLOOR_TOLERANCE
from torch_qmimo.model.link import Coding, Link
from torch_qmimo.model.rates import offered_rates
from torch_qmimo.model.receivers import Arrival, antenna_power, arrive, evaluate_streams, lmmse
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.tensors import abs2, diagonal, or_one, row_power, scale_power, unit_columns, unit_norm

# Singular values whose squares differ by less than this share count as equal.
EQUAL_VALUES = 1e-4
# Below this share of the largest, one counts as zero. A solver would aim a beam at its rounding error.
ZERO_VALUE = 1e-12
TINY = torch.finfo(torch.float32).tiny
# A combiner turns this much further than to the LMMSE one, which about halves the rounds that are needed.
OVERSHOOT = 0.7
LEAST_GAIN = 1.001
# Further starts suit each of so many parts of the array, and what so many turns of RZF lead to.
PARTS, RZF_TURNS = 3, 8
# The steps of the search along the power, in nepers.
POWER_STEPS = tuple(2.0**-i for i in range(1, 10))


class Streams(NamedTuple):
    """What makes a single-antenna user of each of a user's D streams."""

    combiners: Tensor  # [B, S, K, M, D], of unit length, or zero for a stream that the channel cannot carry
    adc_share: Tensor  # [B, K, D]: its β/α, over that of the user's ADCs
    adc_rest: Tensor  # [B, K, D]: the power that causes the rest of its ADC noise
    gain: Tensor  # [B, K, D]: the logarithm to base 2 of its SINR for a unit of power


class Users(NamedTuple):
    """Some samples of a flat batch."""

    problem: Problem
    channel: Tensor  # [B, S, K, M, N], in the link's units
    samples: Tensor  # [B]: their places in the whole batch


class Turns(NamedTuple):
    solve: Callable[[Users, Streams], Solution]  # the single-antenna solver
    limit: int
    trims_power: bool  # only a solver that has a goal leaves its power to be judged by it
    searches: bool  # a solver that picks users and antennas for the combiners it is given gets several starts


class Best(NamedTuple):
    solution: Solution
    score: Score


def serve(turns: Turns, users: Users, count: int) -> Best:
    """With up to `count` streams for each user.

    A floor that is shared among streams may cost more than one stream would, so a solver with a goal tries
    fewer too.
    """
    if count == 1 and turns.searches:
        return from_several_starts(turns, users)
    best = alternate(turns, users, strongest_streams(users.channel, count))
    if count == 1 or not turns.trims_power:
        return best

    solution, score = serve(turns, users, count - 1)
    w = torch.nn.functional.pad(solution.w.unflatten(-1, (-1, count - 1)), (0, 1)).flatten(-2)
    return better(best, Best(solution._replace(w=w), score))


def from_several_starts(turns: Turns, users: Users) -> Best:
    """With one stream for each user.

    The combiners adapt to the users and antennas that the first turn picks, and so confirm that choice. Other
    first combiners lead to other choices.
    """
    channel, parts = users.channel, min(PARTS, users.channel.shape[-1])
    starts = [strongest_streams(x, 1) for x in (channel, *(channel[..., i::parts] for i in range(parts)))]
    starts.append(serving_everyone(users, starts[0]))
    first = Streams(*(torch.cat(x) for x in zip(*starts, strict=True)))
    tried, samples = alternate(turns, repeated(users, len(starts)), first), len(channel)
    index = best_index(tried.score, len(starts)) * samples + torch.arange(samples, device=channel.device)
    solution, score = take(tried, index)
    return Best(solution._replace(iterations=tried.solution.iterations.view(len(starts), -1).sum(0)), score)


def serving_everyone(users: Users, streams: Streams) -> Streams:
    """The streams once RZF to all users and the combiners have taken turns, which reject interference."""
    link, channel = users.problem.link, users.channel.to(streams.combiners.dtype)
    for _ in range(RZF_TURNS):
        rows = (streams.combiners.mH @ channel).flatten(-3, -2)
        gram = rows @ rows.mH
        # The second term keeps the inverse finite for dependent users at any SNR.
        regulariser = rows.shape[-2] + ZERO_VALUE * diagonal(gram).real.amax(-1, keepdim=True)
        gram = gram + regulariser.expand_as(diagonal(gram)).diag_embed()
        w = unit_norm(torch.linalg.solve(gram, rows).mH).to(users.channel.dtype)
        streams = received_streams(link, w, arrive(link, users.channel, w), streams)
    return streams


def alternate(turns: Turns, users: Users, start: Streams) -> Best:
    """The best turn. A sample stops once it meets its floors and a turn gains next to nothing."""

    def turn(users: Users, streams: Streams) -> tuple[Best, Streams]:
        problem, found = users.problem, turns.solve(users, streams)
        w, arrival = found.w, arrive(problem.link, users.channel, found.w)
        if turns.trims_power:
            factor = best_power(problem, w, arrival)
            w, arrival = scale_power(w, factor), arrival.scaled(factor)
        new = scored_streams(problem, w, arrival)._replace(
            iterations=found.iterations, converged=found.converged
        )
        score = score_of(problem.goal, new.rates, new.power, FLOOR_TOLERANCE / 2)
        # A precoder over its limits must not win by that.
        within = new.feasible | ~problem.goal.met_by(new.rates)
        return Best(new, score.where(within)), received_streams(problem.link, w, arrival, streams)

    def step(users: Users, state: tuple[Best, Streams]) -> tuple[tuple[Best, Streams], Tensor]:
        best, (new, streams) = state[0], turn(users, state[1])
        settled = new.score.feasible & ~new.score.beats(best.score.scaled(LEAST_GAIN))
        return (better(best, new), streams), settled

    first = turn(users, start)
    return first[0] if turns.limit == 1 else iterate(step, users, first, turns.limit - 1)[0][0]


def better(best: Best, new: Best) -> Best:
    """With the iterations that both took."""
    solution, score = choose(new.score.beats(best.score), new, best)
    return Best(solution._replace(iterations=best.solution.iterations + new.solution.iterations), score)


def scored_streams(problem: Problem, w: Tensor, arrival: Arrival) -> Solution:
    """The `Solution` of `w` as it is."""
    found = evaluate_streams(problem.link, w, lmmse(problem.link, arrival)[1])
    check_result(found.energy_efficiency)
    feasible = found.within_budget & problem.goal.met_by(found.rates)
    steps, converged = torch.zeros_like(feasible, dtype=torch.long), torch.ones_like(feasible)
    return Solution(
        w, found.active, found.rates, found.power, found.energy_efficiency, steps, converged, feasible
    )


def strongest_streams(channel: Tensor, count: int) -> Streams:
    """Along each user's strongest left singular vectors, as if all streams arrived equally strong."""
    channel = channel.to(torch.complex128)
    values, vectors = eigenpairs(channel @ channel.mH)
    usable = values[..., :count] > ZERO_VALUE * values[..., :1]
    gain = log_gain(values[..., :count] * usable)
    share = torch.full_like(gain, count / channel.shape[-2])
    return Streams(vectors[..., :count] * usable[..., None, :], share, torch.zeros_like(gain), gain)


def eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of a positive semidefinite matrix, from the largest value down.

    The gradient of `eigh` divides by the gaps between the values. Here the same first-order change is
    written out, and left out between equal values, whose vectors are arbitrary anyway.
    """
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(matrix.detach()))
    change = vectors.mH @ (matrix - matrix.detach()) @ vectors
    gaps = values[..., None, :] - values[..., None]
    scale = values[..., None, :].abs() + EQUAL_VALUES**2 * values[..., :1, None]
    apart = gaps.abs() > EQUAL_VALUES * scale
    vectors = vectors + vectors @ (change / gaps.where(apart, math.inf))
    # With its largest entry real, a vector has a phase that moves smoothly with the matrix.
    largest = vectors.gather(-2, abs2(vectors).argmax(-2, keepdim=True))
    return values + diagonal(change).real, vectors * largest.sgn().conj()


def received_streams(link: Link, w: Tensor, arrival: Arrival, before: Streams) -> Streams:
    """As the users receive `w`. A stream that is not sent keeps its combiner, so that it can return."""
    combiners, sinr = lmmse(link, arrival)
    heard = sinr > TINY
    combiners = unit_columns(combiners).where(heard[..., None, :], before.combiners)
    overlap = (before.combiners.conj() * combiners).sum(-2, keepdim=True)
    combiners = unit_columns(combiners + OVERSHOOT * (combiners * abs2(overlap) - before.combiners * overlap))
    share, rest = adc_equivalent(arrival, combiners)
    sent = row_power(w.mT).unflatten(-1, (sinr.shape[-2], -1)).double()
    new = Streams(combiners, share, rest, log_gain(sinr / or_one(sent)))
    return Streams(
        combiners, *(x.where(heard.any(1), old) for x, old in zip(new[1:], before[1:], strict=True))
    )


def adc_equivalent(arrival: Arrival, combiners: Tensor) -> tuple[Tensor, Tensor]:
    """`Streams.adc_share` and `adc_rest`.

    A solver puts one ADC behind the combiner, but the real ones come before it. They see less of the stream,
    and also the interference that the combiner removes. The first is a finer ADC, and the second is noise.
    """
    weighted = combiners.conj() * arrival.own
    own_before, own_behind = abs2(weighted).sum(-2).mean(1), abs2(weighted.sum(-2)).mean(1)
    before = (abs2(combiners) * antenna_power(arrival)[..., None]).sum(-2).mean(1)
    behind = (combiners.conj() * (arrival.covariance @ combiners)).real.sum(-2).mean(1)
    share = (own_before / or_one(own_behind)).minimum(before / or_one(behind)).clamp_max(1)
    return share, (before - share * behind).clamp_min(0)


def log_gain(gains: Tensor) -> Tensor:
    """The mean over the band of the logarithm, where a subcarrier without any gain does not count."""
    present = gains > TINY
    mean = gains.where(present, 1).log2().sum(1) / present.sum(1).clamp_min(1)
    return mean.where(present.any(1), math.log2(TINY))


def split_floors(floors: Tensor, gain: Tensor, code: Coding | None) -> Tensor:
    """Each user's floor `[B, K]`, shared by water-filling among streams with this `gain [B, K, D]`.

    From the weakest stream up, a share is one that the code offers, and leaves no more than the rest carry.
    """
    gain, order = gain.sort(dim=-1, descending=True, stable=True)
    shares: list[Tensor] = []
    for count in range(gain.shape[-1], 1, -1):
        share = (floors / count + gain[..., count - 1] - gain[..., :count].mean(-1)).clamp_min(0)
        if code is not None:
            needed = floors - (count - 1) * code.max_rate
            share = offered_rates(code, share).maximum(needed).minimum(code.max_rate)
        floors, shares = (floors - share).clamp_min(0), [share, *shares]
    return torch.stack([floors.to(gain), *shares], -1).gather(-1, order.argsort(-1))


def best_power(problem: Problem, w: Tensor, arrival: Arrival) -> Tensor:
    """The factor on the power of `w` with the best true score.

    The solver sees the rates only nearly, so its `w` may just miss a floor, or pass it at a cost.
    """
    link, goal = problem
    usage = link.limits.usage(row_power(w).mean(1) * link.dac_gain)
    ceiling = (1 - BUDGET_MARGIN * torch.finfo(w.dtype).eps) / or_one(usage)

    def tried(factor: Tensor) -> tuple[Tensor, Score]:
        allowed = factor.minimum(ceiling)
        found = evaluate_streams(link, scale_power(w, allowed), lmmse(link, arrival.scaled(allowed))[1])
        return factor, score_of(goal, found.rates, found.power)

    with torch.no_grad():
        best = tried(torch.ones_like(usage))
        for step in POWER_STEPS:
            for new in (tried(best[0] * math.exp(step)), tried(best[0] * math.exp(-step))):
                best = choose(new[1].beats(best[1]), new, best)
    return best[0].minimum(ceiling)
