"""Runs one method on one chunk of channels, and scores its precoder, whatever it says of itself."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms import calls, stream_calls
from torch_qmimo.experiments.scoring.calling import call, precoder_in
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.metrics import SUMMARY
from torch_qmimo.experiments.scoring.radiation import active_points
from torch_qmimo.model.goal import goal_batch, goal_settings, meets
from torch_qmimo.model.settings import NOT_NEGATIVE, as_setting, broadcast_batch, like
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import or_one
from torch_qmimo.model.watts import bits_per_joule

Values = dict[str, Tensor]


class Chunk(NamedTuple):
    h: Tensor
    system: System
    seed: int | None = None  # for whatever else is random, such as symbols and noise
    truth: Tensor | None = None  # the true channel, if `h` is an estimate
    streams: int | None = None  # for each user, if `h` ends in `[K, M, N]`

    @property
    def true_link(self) -> tuple[System, Tensor]:
        """The system and the channel that a precoder really meets."""
        if self.truth is None:
            return self.system, self.h
        return self.system.replace(channel_error=None), self.truth

    def batch(self, floors: Mapping[str, Any]) -> tuple[int, ...]:
        """The batch axes that the channels, the system and these floors broadcast to."""
        h = self.h if self.streams is None else self.h[..., 0, :]
        return goal_batch(self.system, h, goal_settings(**floors))

    def score(self, w: Tensor, *, on_truth: bool = False) -> Solution:
        system, h = self.true_link if on_truth else (self.system, self.h)
        return (calls if self.streams is None else stream_calls).score(system, h, w)


class Sleep(NamedTuple):
    duty: Tensor
    state: Tensor
    watts: Tensor  # of the pauses and transitions, as a mean over the period
    burst: Any  # the `Outcome` while sending

    def mean_watts(self, sending: Tensor) -> Tensor:
        return self.duty * sending + self.watts

    def over_time(self, sending: Solution) -> Solution:
        rates, power = self.duty[..., None] * sending.rates, self.mean_watts(sending.power)
        return sending._replace(rates=rates, power=power, energy_efficiency=bits_per_joule(rates, power))


class Outcome(NamedTuple):
    chunk: Chunk
    solver: Any
    solution: Solution
    within_budget: Tensor
    floors: Mapping[str, Any]
    floors_met: Tensor | None
    price: Any
    seconds: float = 0.0  # in the method itself, without building it or scoring it
    sleep: Sleep | None = None  # with it, rates, floors and watts are means over time
    lower_bound: Tensor | None = None  # on the watts that its rates need

    def promised(self) -> Values:
        names = (*SUMMARY, "iterations", "converged", "feasible")
        values = {name: getattr(self.solution, name) for name in names if name != "points_on"}
        if self.chunk.system.access_points is not None:
            values["points_on"] = active_points(self.chunk.system, self.solution).sum(-1)
        met = {} if self.floors_met is None else {"floors_met": self.floors_met}
        if self.price is not None:
            price = like(as_setting("watt_price", self.price, NOT_NEGATIVE), self.solution.power)
            values["net_rate"] = self.solution.sum_rate - price * self.solution.power
        if self.sleep is not None:
            values["duty"] = self.sleep.duty
        if (bound := self.lower_bound) is not None:
            values |= {
                "lower_bound": bound,
                "gap_percent": 100 * (self.solution.power - bound) / or_one(bound),
            }
        return values | {"within_budget": self.within_budget} | met

    def delivered(self) -> Solution | None:
        if self.chunk.truth is None:
            return None
        seen = self.chunk.score(self.solution.w, on_truth=True)
        return seen if self.sleep is None else self.sleep.over_time(seen)

    def service(self, view: str, seen: Solution, slack: float = 0.0) -> Values:
        """What the users get in another view of the link than the design's."""
        values = {name: getattr(seen, name) for name in ("energy_efficiency", "sum_rate", "users_served")}
        if self.floors:
            values["floors_met"] = meet_floors(seen.rates * (1 + slack), self.floors)
        return {f"{view}_{name}": value for name, value in values.items()}


def meet_floors(rates: Tensor, floors: Mapping[str, Any]) -> Tensor:
    on_sum, on_users = (
        like(as_setting(name, floors.get(name, 0.0), NOT_NEGATIVE), rates)
        for name in ("min_sum_rate", "min_user_rate")
    )
    return meets(rates.sum(-1), on_sum) & meets(rates, on_users).all(-1)


def run_entry(entry: Entry, chunk: Chunk) -> Outcome:
    try:
        solver, returned, seconds = call(
            entry.method, chunk.h, chunk.system, entry.options, chunk.seed, chunk.streams
        )
        return judge(entry, chunk, returned, solver)._replace(seconds=seconds)
    except ValueError as error:
        raise ValueError(f"method {entry.label!r}: {error}") from error


def judge(entry: Entry, chunk: Chunk, returned: Any, solver: Any = None) -> Outcome:
    """`returned` is a precoder or a `Solution`."""
    scored = _score(chunk, precoder_in(returned), chunk.batch(entry.floors))
    within_budget = scored.feasible
    met = meet_floors(scored.rates, entry.floors) if entry.floors else None
    feasible = within_budget if met is None else within_budget & met
    if isinstance(returned, Solution) and returned.feasible.shape == feasible.shape:
        # A solver may know of a floor that nobody else does, so its word counts where it admits a miss.
        feasible = feasible & returned.feasible
        if met is not None and entry.method.is_built_in and entry.setting("outage") is not None:
            # Floors with an outage are a promise about true channels, which the expected rates cannot check.
            met = feasible = returned.feasible
        scored = scored._replace(iterations=returned.iterations, converged=returned.converged)
    return Outcome(
        chunk, solver, scored._replace(feasible=feasible), within_budget, entry.floors, met, entry.price
    )


@torch.no_grad()
def _score(chunk: Chunk, w: Tensor, batch: tuple[int, ...]) -> Solution:
    solution = chunk.score(w)
    if broadcast_batch(batch, solution.power.shape, "w") != batch:
        raise ValueError(f"w has shape {tuple(w.shape)}, with other batch axes than the channels' {batch}")
    return solution
