"""Any solver, for users with several antennas."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.algorithms import stream_calls
from torch_qmimo.algorithms.calls import flatten, restore
from torch_qmimo.algorithms.streams import Streams, Turns, Users, serve, split_floors
from torch_qmimo.model.distortion import Spline, distortion_factor
from torch_qmimo.model.goal import GOAL_FIELDS, GoalModule, GoalSettings, goal_batch
from torch_qmimo.model.link import with_band
from torch_qmimo.model.precision import in_full_precision
from torch_qmimo.model.settings import Setting, Value, check_count, like
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import USERS, Field, System, _combine
from torch_qmimo.model.tensors import or_one
from torch_qmimo.solvers.base import Solver, uncompiled
from torch_qmimo.solvers.search import MaxMinRate


class MultiAntennaUsers(Solver):
    """Makes a solver serve users who have M antennas each, with one or more streams for each user.

    A call takes `h [..., K, M, N]`, or `[..., S, K, M, N]` for a wideband system, and the inner solver's
    keywords. In its `Solution`, `w` is `[..., N, K·streams]`, user after user, and `rates` are `[..., K]`.
    Floors, weights and the system's fields stay `[..., K]`: they belong to users, and not to streams.

    The rates are those of linear MMSE receivers with an ADC behind each antenna. A `code` applies to each
    stream. With M > 1, a `quantizer`, an `outage` and `MaxMinRate` are refused. With M = 1, the result is the
    solver's.

    Args:
        solver: any `Solver`. It sees each stream as a user with one antenna.
        streams: for each user, at most M. The solver may leave some unused.
        rounds: the most turns that the solver and the users' combiners take. The best turn is returned, by
            the solver's own goal, or by EE for a solver that takes no floors. A search whose `effort` is
            not `"fast"` takes its turns from five different first combiners.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=16, users=3, user_antennas=4, snr_db=10).sample(2)
        >>> out = qm.MultiAntennaUsers(qm.QRZF(system), streams=2)(h)
        >>> h.shape, out.w.shape, out.rates.shape
        (torch.Size([2, 3, 4, 16]), torch.Size([2, 16, 6]), torch.Size([2, 3]))
    """

    def __init__(self, solver: Solver, streams: int = 1, *, rounds: int = 8) -> None:
        if not isinstance(solver, Solver) or isinstance(solver, MultiAntennaUsers):
            raise TypeError(
                f"solver must be a single-antenna Solver, such as MaxEE(system), got {type(solver).__name__}"
            )
        super().__init__(solver.system)
        check_count("streams", streams)
        check_count("rounds", rounds)
        self.solver, self.streams, self.rounds = solver, streams, rounds

    def precode(self, h: Tensor, system: System) -> Tensor:
        """Only the precoder of a call."""
        return self(h, system=system).w

    @uncompiled
    def forward(self, h: Tensor, *, system: System | None = None, **keywords: Any) -> Solution:
        """Solves `h [..., K, M, N]` or `[..., S, K, M, N]`. Keywords go to the inner solver."""
        system = self._system(system)
        h = stream_calls.as_user_channels(h, system, self.streams)
        if h.shape[-2] == 1:
            return self.solver(h[..., 0, :], system=system, **keywords)
        if torch.compiler.is_exporting():
            raise ValueError(
                "MultiAntennaUsers cannot be exported: it builds a new System in each round, and its rounds "
                "stop on values. Export the inner solver, or use torch.compile."
            )
        if getattr(self.solver, "outage", None) is not None:
            raise ValueError("MultiAntennaUsers cannot honour the solver's outage")
        if isinstance(self.solver, MaxMinRate):
            raise ValueError(
                "MultiAntennaUsers cannot honour MaxMinRate, which would level streams and not users"
            )
        goal: GoalSettings = {}
        if isinstance(self.solver, GoalModule):
            goal = self.solver._goal(**{name: keywords.get(name) for name in GOAL_FIELDS})
        batch = goal_batch(system, h[..., 0, :], goal)
        h = h.expand(*batch, *h.shape[-3 - system.wideband :])

        def solve(users: Users, streams: Streams) -> Solution:
            def by_stream(field: Field, value: Setting) -> Setting:
                return _for_streams(field, value, batch, users.samples, streams.combiners.shape[-1])

            asked = {name: by_stream(GOAL_FIELDS[name], value) for name, value in goal.items()}
            if (floors := users.problem.goal.min_user_rate) is not None:
                asked["min_user_rate"] = split_floors(floors, streams.gain, users.problem.link.code).flatten(
                    1
                )
            rows = streams.combiners.mH if system.wideband else streams.combiners.mH[:, 0]
            combined = (rows @ flatten(h, batch)[users.samples].to(rows)).flatten(-3, -2).to(users.channel)
            seen = _behind_combiners(_combine(by_stream, system), streams)
            found = self.solver(combined, system=seen, **keywords | asked)
            return found._replace(w=with_band(system, found.w))

        def solved(h: Tensor) -> Solution:
            least_power = getattr(self.solver, "_least_power", False)
            problem, channel = stream_calls.prepare_users(
                system, h, goal | {"least_power": least_power}, batch
            )
            users = Users(problem, channel, torch.arange(len(channel), device=h.device))
            searches = getattr(self.solver, "effort", "fast") != "fast"
            turns = Turns(solve, self.rounds, isinstance(self.solver, GoalModule), searches)
            return serve(turns, users, self.streams).solution

        return restore(in_full_precision(solved, h), system, batch)

    def score(
        self, h: Tensor, w: Tensor, *, system: System | None = None, **floors: Value | None
    ) -> Solution:
        """The `Solution` of any `w [..., N, K·streams]` on `h`, with gradients.

        `feasible` speaks of the power limits, and of a `min_sum_rate` and `min_user_rate` given here.
        """
        return stream_calls.score(self._system(system), h, w, **floors)

    def combiners(self, h: Tensor, w: Tensor, *, system: System | None = None) -> Tensor:
        """The LMMSE combiners for `w`, as rows: `[..., K, streams, M]`, or `[..., S, K, streams, M]`.

        With the outputs `y [..., K, M, T]` of the ADCs, `combiners @ y` are the estimates of the symbols.
        """
        return stream_calls.combiners(self._system(system), h, w)


def _for_streams(
    field: Field, value: Setting, batch: tuple[int, ...], index: Tensor, streams: int
) -> Setting:
    """A setting for some samples of the flattened batch, with each user's value repeated for its streams."""
    if not isinstance(value, Tensor) or value.ndim == 0:
        return value
    if value.ndim > (field.axis is not None):
        last = () if field.axis is None else (-1,)
        value = flatten(value.to(index.device).expand(*batch, *last), batch)[index]
    return value.repeat_interleave(streams, -1) if field.axis == USERS and value.shape[-1] > 1 else value


def _behind_combiners(system: System, streams: Streams) -> System:
    """With the ADC bits and the noise at which one ADC behind each combiner does what the user's ADCs do."""
    share, rest = streams.adc_share.flatten(1), streams.adc_rest.flatten(1)
    bits = like(system.adc_bits, share).expand_as(share)
    beta = distortion_factor(bits, system.spline)
    ratio = beta / (1 - beta)
    bits = _bits_for(share * ratio / (1 + share * ratio), bits, system.spline)
    noise = like(system.noise_power, share) * (1 + ratio * (1 + rest)) / (1 + share * ratio)
    return system.replace(adc_bits=bits, noise_power=noise)


def _bits_for(beta: Tensor, bits: Tensor, spline: Spline) -> Tensor:
    """Inverts `distortion_factor` from a first guess, using that each bit about quarters β."""
    for _ in range(8):
        step = (or_one(distortion_factor(bits, spline)) / or_one(beta)).log() / math.log(4)
        bits = torch.where(beta > 0, (bits + step).clamp(1, 100), bits)
    return bits
