"""After the direction step, moves power among antennas and users further than that step did.

Row n of v is scaled by exp(boost·growthₙ + liftₙ), where growthₙ is the step's own relative change of that
row's power, and likewise each column. The lifts come from the networks, and are 0 for other controllers.
"""

from typing import NamedTuple

from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.steps.products import Probe, Sent, send
from torch_qmimo.algorithms.unrolled.clipping import clipped
from torch_qmimo.algorithms.unrolled.features import antenna_features, growth, read_probe, user_features
from torch_qmimo.algorithms.unrolled.layer_state import LayerState, Stage
from torch_qmimo.algorithms.unrolled.networks import Context, LocalNetwork
from torch_qmimo.algorithms.unrolled.parameters import StepParameters
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link


class Scales(NamedTuple):
    """Factors on the rows `[B, N]` and the columns `[B, S, K]` of v."""

    antenna: Tensor
    user: Tensor


def needs_probe(state: LayerState) -> bool:
    """The last layer does not rebalance, but its gate may need the antennas' network."""
    return state.index < state.num_layers - 1 or state._stage is Stage.GATE


def rebalanced(
    state: LayerState, parameters: StepParameters, v: Tensor, probe: Probe | None, antenna_cost: Tensor
) -> tuple[Sent, State]:
    """For the step's result `v`. The state gets the factors for the next step."""
    link, new = state._link, state._state
    if probe is not None:
        antenna, user, context = state._networks.get(str(state.index), (None, None, None))
        networks = None if state._stage is Stage.REFIT else antenna, user
        scales, new = scales_after(networks, link, state._goal, new, parameters, context, probe, antenna_cost)
        if state.index < state.num_layers - 1:
            v, *factors = clipped(v, *scales, unmeasured=1) if state._clipping else (v, *scales)
            return send(link.channel, v, factors[0], factors[1]), new
    return send(link.channel, v, None, None), new


@replaceable
def scales_after(
    networks: tuple[LocalNetwork | None, LocalNetwork | None],
    link: Link,
    goal: Goal,
    state: State,
    parameters: StepParameters,
    context: Context | None,
    probe: Probe,
    antenna_cost: Tensor,
) -> tuple[Scales, State]:
    (antenna_network, user_network), old = networks, state.direction
    user_weights = state.user_weights(goal)
    shift = read_probe(probe, old, state.tau, user_weights)
    antenna_lift = parameters.antenna_boost[:, None] * growth(shift.rows, old.radiated)
    if antenna_network is not None and context is not None:
        antennas = antenna_features(link, shift, state, antenna_cost, context.natural_mu)
        lift, offset = antenna_network(context.antenna_bias, antennas)
        antenna_lift, state = antenna_lift + lift, state._replace(penalty_scale=offset.exp())

    users = user_features(shift, state, user_weights)
    user_lift = parameters.user_boost[:, None, None] * users.growth
    if user_network is not None and context is not None:
        lift, offset = user_network(context.user_bias, users)
        user_lift, state = lift + user_lift, state._replace(weight_scale=offset.exp())
    if state.deficit is not None and state.multipliers is not None:
        missed = state.deficit.where(state.multipliers > 0, 0)
        user_lift = user_lift + (parameters.floor_boost[:, None] * missed)[:, None]
    if (capping := state.capping) is not None:
        excess = capping.excess.where(capping.multipliers > 0, 0)
        user_lift = user_lift - (parameters.cap_boost[:, None] * excess)[:, None]
    return Scales(antenna_lift.exp(), user_lift.exp()), state._replace(crowding=shift.crowding)
