"""The step parameters: what a controller chooses for one layer.

To add one, give it a field and a span here, and use it in `layer.py`. Stored weights that lack it leave it at
the centre of its span.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.unrolled.features import NaturalSizes, Span, sample_features
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, Rule, follows, like, require

# The centre of ρ's span falls by this much, in its logarithm, from the first layer to the end.
RHO_ANNEALING = 2.0


class StepParameters(NamedTuple):
    """Each is `[B]`."""

    rho: Any  # ρ, the width of the smooth antenna count
    mu: Any  # Dinkelbach's μ in the direction step
    step_size: Any  # of the direction step; the paper's is 1
    tau_scale: Any  # the direction is designed for this multiple of τ
    antenna_boost: Any  # carries on the step's shift of power among antennas
    user_boost: Any  # and among users
    threshold: Any  # the gate: the share of the strongest antenna's power that keeps one on
    tau_step: Any  # the step size in log τ; Newton's is 1
    floor_step: Any  # how far a user's missed floor raises its weight
    floor_trust: Any  # how far that weight moves to its closed-form estimate
    floor_boost: Any  # and how far the miss raises its power at once
    floor_lead: Any  # users aim at this multiple of their floors' SINR
    cap_step: Any  # how far passing the code's cap lowers a user's weight
    cap_boost: Any  # and its power at once
    limit_step: Any  # how far passing its limit raises an antenna's multiplier


# What a network's output from −1 to 1 stands for. Those in `LOGARITHMIC` are then exponentiated.
SPANS = StepParameters(
    rho=Span(-1.0, 5.0),
    mu=Span(1.0, 3.0),
    step_size=Span(1.5, -3.0),
    tau_scale=Span(0.0, 6.0),
    antenna_boost=Span(0.0, 2.0),
    user_boost=Span(0.0, 3.0),
    threshold=Span(-4.0, 3.8),
    tau_step=Span(1.0, 1.0),
    floor_step=Span(1.0, 1.0),
    floor_trust=Span(0.3, 0.3),
    floor_boost=Span(0.5, 1.0),
    floor_lead=Span(0.7, 2.0),
    cap_step=Span(1.5, 1.5),
    cap_boost=Span(0.5, 1.0),
    limit_step=Span(0.0, 3.0),
)
LOGARITHMIC = ("rho", "mu", "step_size", "tau_scale", "threshold", "floor_lead")
_FINITE = Rule("finite", lambda x: abs(x) < math.inf)
_RULES = dict.fromkeys(LOGARITHMIC, POSITIVE) | {"mu": NOT_NEGATIVE}


def annealing(index: int, num_layers: int) -> float:
    return math.exp(-RHO_ANNEALING * index / num_layers)


def from_spans(values: StepParameters, natural: NaturalSizes, rho_scale: Tensor | float) -> StepParameters:
    """μ and ρ are multiples of their natural sizes. For μ, that is the EE so far."""
    values = values._replace(**{name: getattr(values, name).exp() for name in LOGARITHMIC})
    return values._replace(rho=values.rho * rho_scale * natural.rho, mu=values.mu * natural.mu)


@replaceable
def default_parameters(link: Link, goal: Goal, state: State, rho_scale: float) -> StepParameters:
    """The centre of every span, which is what untrained networks give."""
    centres = StepParameters(*(torch.full_like(state.tau, span.centre) for span in SPANS))
    return from_spans(centres, sample_features(link, goal, state)[1], rho_scale)


def checked_parameters(chosen: Any, tau: Tensor) -> dict[str, Tensor]:
    """What a user's controller or hook returned, with every value as `[B]`, like `tau`."""
    if not isinstance(chosen, Mapping):
        raise TypeError(f"a controller must return a dict of step parameters, got {type(chosen).__name__}")
    if unknown := [name for name in chosen if name not in SPANS._fields]:
        raise ValueError(f"{unknown[0]!r} is not a step parameter; those are {', '.join(SPANS._fields)}")
    values = {name: like(x, tau) for name, x in chosen.items()}
    for name, x in values.items():
        if x.shape not in ((), (1,), tau.shape):
            raise ValueError(
                f"the controller's {name} must be one number, or {len(tau)} for this batch; "
                f"got shape {tuple(x.shape)}"
            )
    require(
        *(follows(f"the controller's {name}", x, _RULES.get(name, _FINITE)) for name, x in values.items())
    )
    return {name: x.expand_as(tau) for name, x in values.items()}
