"""The state as a controller and the three steps see it. Its public attributes are a stable interface."""

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.steps.direction import arrival
from torch_qmimo.algorithms.steps.power import MIN_TAU
from torch_qmimo.algorithms.steps.products import Sent, send
from torch_qmimo.algorithms.unrolled.features import sample_features
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import user_rates
from torch_qmimo.model.settings import like
from torch_qmimo.model.watts import power_curve


class Stage(Enum):
    SELECT = "every antenna is on, and is charged for its smooth count"
    GATE = "as before, and then the weak antennas go off"
    REFIT = "the precoder adapts to the antennas that are left"


def gate_layer(num_layers: int) -> int:
    """The layer that switches antennas off. Up to two more then refit the precoder to those left."""
    return num_layers - 1 - min(2, num_layers // 3)


@dataclass(frozen=True, eq=False, repr=False)
class LayerState:
    """An iterate of the unrolled solver. B is the batch as one axis, and S is 1 on a narrow band.

    Attributes:
        index: of this layer, from 0.
        num_layers: the depth.
        memory: a dict for whatever you carry from layer to layer. Each start begins with an empty one.
    """

    _link: Link
    _goal: Goal
    _state: State
    num_layers: int
    _clipping: bool = False
    index: int = 0
    memory: dict[str, Any] = field(default_factory=dict)
    _networks: dict[str, Any] = field(default_factory=dict)  # the memory of `NetworkController`

    @property
    def v(self) -> Tensor:
        """`[B, S, N, K]`: the direction. Its squared norm is 1, as a mean over the band."""
        return self._state.direction.v

    @property
    def tau(self) -> Tensor:
        """`[B]`: the share of the power budget that is radiated."""
        return self._state.tau

    @property
    def active(self) -> Tensor:
        """`[B, N]`: the antennas that are on. Before the gate, all are."""
        return self._state.margin > 0

    @property
    def channel(self) -> Tensor:
        """`[B, S, K, N]`: h·√(α·max_power/noise_power), so that users receive √τ·`channel @ v`."""
        return self._link.channel

    @property
    def rates(self) -> Tensor:
        """`[B, K]`: Shannon's bit/s/Hz under the AQNM."""
        return user_rates(self._state.direction.reception, self.tau)

    @property
    def power(self) -> Tensor:
        """`[B]`: the watts consumed. Before the gate, antennas are counted smoothly."""
        return self._state.power.watts(self.tau)

    @property
    def features(self) -> dict[str, Tensor]:
        """The summaries `[B]` of each sample that the shipped networks see. A later release may add more."""
        return sample_features(self._link, self._goal, self._state)[0]._asdict()

    @property
    def _stage(self) -> Stage:
        gate = gate_layer(self.num_layers)
        return Stage.SELECT if self.index < gate else Stage.GATE if self.index == gate else Stage.REFIT

    def replace(
        self, *, v: Tensor | None = None, tau: Tensor | float | None = None, active: Tensor | None = None
    ) -> "LayerState":
        """A new state, with all that follows from the change. `v` may have any scale. τ stops at 1."""
        state = self._state
        for name, new in (("v", v), ("active", active)):
            if new is not None and new.shape != (shape := getattr(self, name).shape):
                raise ValueError(f"{name} must have shape {tuple(shape)}, got {tuple(new.shape)}")
        if active is not None:
            if self._stage is Stage.SELECT or active.dtype != torch.bool:
                raise ValueError("active must be boolean, and cannot change before the layer of the gate")
            state = state._replace(
                margin=state.margin.where(active == self.active, 2.0 * active - 1), rho=None
            )
        if v is not None or active is not None:
            v, on = self.v if v is None else v.to(self.v.dtype), (state.margin > 0).to(self.tau.dtype)
            state = with_direction(self._link, state, send(self.channel, v, on, None))
        if tau is not None:
            state = state._replace(tau=like(tau, self.tau).expand_as(self.tau).clamp(MIN_TAU, 1))
        return self._with(state)

    def _with(self, state: State) -> "LayerState":
        return replace(self, _state=state)


@replaceable
def with_direction(link: Link, state: State, sent: Sent) -> State:
    direction = arrival(link, sent)
    used = state.margin > 0 if state.rho is None else direction.radiated
    return state._replace(direction=direction, power=power_curve(link, used, direction.radiated, state.rho))
