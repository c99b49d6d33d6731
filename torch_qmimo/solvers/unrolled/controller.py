"""What the unrolled solver learns: each layer's step sizes and ρ, as small functions of the state.

One network looks at the whole sample and sets the layer's knobs. Two more look at one antenna or one user
at a time, and adjust the step for it. No size depends on N, K or the band.

Saved weights mean what this file and `features.py` make of them. A change to either needs a new
checkpoint version.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_qmimo.solvers.unrolled.features import ANTENNA_SPANS, SAMPLE_SPANS, USER_SPANS, Span, squash

HIDDEN = 32
LOCAL_HIDDEN = 12
INITIAL_WEIGHT_SCALE = 0.3
OUTPUT_SCALE = 0.25
CONTEXT_SCALE = 0.25
# An output of this size moves its knob 71% of the way to the end of its range.
OUTPUT_SOFTNESS = 2.0
# The centre of ρ's range falls by this much, in its logarithm, from the first layer to the end.
RHO_ANNEALING = 2.0


class Knobs(NamedTuple):
    """One layer's settings: tensors `[B]`, or floats in the fused path."""

    rho: Any
    mu: Any  # the price of a watt in the direction step
    damping: Any  # the direction step's inverse step size
    tau_gain: Any  # the direction is designed for this multiple of τ
    antenna_boost: Any  # carries on the step's shift of power among antennas
    user_boost: Any  # and among users
    threshold: Any  # the gate: the share of the strongest antenna's power that keeps one on
    tau_step: Any  # the step size in log τ
    floor_step: Any  # how far a user's missed floor raises its weight
    floor_trust: Any  # how far that weight moves to its closed-form estimate
    floor_boost: Any  # and how far the miss raises its power at once
    floor_lead: Any  # users aim at this multiple of their floors' SINR


# Each knob's range, for outputs from −1 to 1. Those in `LOGARITHMIC` are then exponentiated.
KNOB_SPANS = Knobs(
    rho=Span(-1.0, 5.0),
    mu=Span(1.0, 3.0),
    damping=Span(-1.5, 3.0),
    tau_gain=Span(0.0, 6.0),
    antenna_boost=Span(0.0, 2.0),
    user_boost=Span(0.0, 3.0),
    threshold=Span(-4.0, 3.8),
    tau_step=Span(1.0, 1.0),
    floor_step=Span(1.0, 1.0),
    floor_trust=Span(0.3, 0.3),
    floor_boost=Span(0.5, 1.0),
    floor_lead=Span(0.7, 2.0),
)
LOGARITHMIC = ("rho", "mu", "damping", "tau_gain", "threshold", "floor_lead")
# The ranges of the two outputs for an antenna or a user, both logarithms: its amplitude now, and its
# price or weight in the next step. At the gate, an antenna's second output is its margin instead.
LOCAL_SPANS = (Span(0.0, 2.0), Span(0.0, 4.0))


class Weights(NamedTuple):
    """Tensors, or NumPy arrays in the fused path. A `shared` weight is added to each layer's own."""

    input_weight: Any
    hidden_bias: Any
    shared_weight: Any
    layer_weight: Any
    output_bias: Any
    context_weight: Any  # from the sample's hidden units to those for antennas, and those for users
    context_bias: Any
    antenna_input: Any
    user_input: Any
    local_shared: Any  # [2, LOCAL_HIDDEN, 2]: for antennas, then for users
    local_layer: Any


class Controller(nn.Module):
    """All output weights start at zero, so an untrained layer follows the centre of each range."""

    def __init__(self, num_layers: int) -> None:
        super().__init__()
        generator = torch.Generator(device="cpu").manual_seed(0)

        def drawn(*shape: int) -> Tensor:
            return INITIAL_WEIGHT_SCALE * torch.randn(shape, generator=generator, device="cpu").to(
                torch.get_default_device()
            )

        knobs = len(KNOB_SPANS)
        initial = Weights(
            input_weight=drawn(len(SAMPLE_SPANS), HIDDEN),
            hidden_bias=torch.zeros(num_layers, HIDDEN),
            shared_weight=torch.zeros(HIDDEN, knobs),
            layer_weight=torch.zeros(num_layers, HIDDEN, knobs),
            output_bias=torch.zeros(num_layers, knobs),
            context_weight=drawn(HIDDEN, 2 * LOCAL_HIDDEN),
            context_bias=torch.zeros(num_layers, 2 * LOCAL_HIDDEN),
            antenna_input=drawn(len(ANTENNA_SPANS), LOCAL_HIDDEN),
            user_input=drawn(len(USER_SPANS), LOCAL_HIDDEN),
            local_shared=torch.zeros(2, LOCAL_HIDDEN, 2),
            local_layer=torch.zeros(num_layers, 2, LOCAL_HIDDEN, 2),
        )
        for name, value in initial._asdict().items():
            self.register_parameter(name, nn.Parameter(value))
        # Whether the safeguard may call the search. Weights of version 1 keep their results without it.
        self.refers = True

    @property
    def num_layers(self) -> int:
        return len(self.weights().output_bias)

    def weights(self) -> Weights:
        return Weights(*(getattr(self, name) for name in Weights._fields))

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if not self.refers:
            state[prefix + _OLD_SAFEGUARD] = torch.ones(())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        old = {name: state[prefix + name] for name in Weights._fields if prefix + name in state}
        self.refers = state.pop(prefix + _OLD_SAFEGUARD, None) is None and not is_version_1(old)
        if is_version_1(old):
            state.update({prefix + name: x for name, x in from_version_1(old).items()})
        super()._load_from_state_dict(state, prefix, *arguments)


_OLD_SAFEGUARD = "version_1_safeguard"
# Version 1 had the first five weights only, with fewer features, hidden units and knobs.
_FEATURES_1, _HIDDEN_1, _KNOBS_1 = 12, 16, 8


def is_version_1(weights: dict[str, Tensor]) -> bool:
    if weights.keys() != set(Weights._fields[:5]):
        return False
    depth = len(weights["output_bias"])
    shapes = [
        (_FEATURES_1, _HIDDEN_1),
        (depth, _HIDDEN_1),
        (_HIDDEN_1, _KNOBS_1),
        (depth, _HIDDEN_1, _KNOBS_1),
        (depth, _KNOBS_1),
    ]
    return [weights[name].shape for name in Weights._fields[:5]] == shapes


def from_version_1(old: dict[str, Tensor]) -> dict[str, Tensor]:
    """The same function in today's shapes. What is new has no effect until it is trained."""
    new = {
        name: x.detach().to(old["output_bias"])
        for name, x in Controller(len(old["output_bias"])).weights()._asdict().items()
    }
    new["input_weight"][:, :_HIDDEN_1] = 0
    return new | {name: padded(x, new[name]) for name, x in old.items()}


def padded(corner: Tensor, whole: Tensor) -> Tensor:
    """`whole`, with `corner` as its first entries along every axis."""
    whole = whole.clone()
    whole[tuple(map(slice, corner.shape))] = corner.detach()
    return whole


class SampleMaps(NamedTuple):
    """One layer's network for the sample. Matrices multiply from the left, with the spans folded in."""

    input_weight: Tensor
    hidden_bias: Tensor
    output_weight: Tensor
    output_bias: Tensor
    context_weight: Tensor
    context_bias: Tensor
    rho_scale: Tensor


class LocalMaps(NamedTuple):
    input_weight: Tensor
    output_weight: Tensor


class LayerWeights(NamedTuple):
    sample: SampleMaps
    antenna: LocalMaps
    user: LocalMaps


def by_layer(weights: Weights, like: Tensor) -> list[LayerWeights]:
    """Done once for all layers, in the precision of `like`."""
    weights = Weights(*(x.to(like) for x in weights))

    def folded(matrix: Tensor, spans: tuple[Span, ...]) -> tuple[Tensor, Tensor]:
        centres, widths = like.new_tensor(spans).unbind(-1)
        return matrix.T.contiguous() * widths, centres @ matrix

    sample, sample_bias = folded(weights.input_weight, SAMPLE_SPANS)
    antenna, antenna_bias = folded(weights.antenna_input, ANTENNA_SPANS)
    user, user_bias = folded(weights.user_input, USER_SPANS)
    scale, context = OUTPUT_SCALE / OUTPUT_SOFTNESS, CONTEXT_SCALE * weights.context_weight.T.contiguous()
    local = (scale * (weights.local_shared + weights.local_layer)).mT
    depth = len(weights.output_bias)
    layers = zip(
        (weights.hidden_bias + sample_bias)[..., None],
        (scale * (weights.shared_weight + weights.layer_weight)).mT.contiguous(),
        (weights.output_bias / OUTPUT_SOFTNESS)[..., None],
        (weights.context_bias + torch.cat([antenna_bias, user_bias]))[..., None],
        like.new_tensor([[math.exp(-RHO_ANNEALING * layer / depth)] for layer in range(depth)]),
        *local.contiguous().unbind(1),
        strict=True,
    )
    return [
        LayerWeights(
            SampleMaps(sample, hidden_bias, output, output_bias, context, context_bias, rho_scale),
            LocalMaps(antenna, antenna_output),
            LocalMaps(user, user_output),
        )
        for hidden_bias, output, output_bias, context_bias, rho_scale, antenna_output, user_output in layers
    ]


def choose_knobs(weights: SampleMaps, features: tuple[Tensor, ...]) -> tuple[Knobs, Tensor, Tensor]:
    """The knobs, with ρ and μ as factors on their natural sizes, and the biases for antennas and users."""
    hidden = squash(torch.addmm(weights.hidden_bias, weights.input_weight, torch.stack(features)))
    outputs = squash(torch.addmm(weights.output_bias, weights.output_weight, hidden))
    centres, widths = outputs.new_tensor(KNOB_SPANS)[..., None].unbind(1)
    knobs = Knobs(*torch.addcmul(centres, widths, outputs))
    knobs = knobs._replace(**{name: getattr(knobs, name).exp() for name in LOGARITHMIC})
    knobs = knobs._replace(rho=knobs.rho * weights.rho_scale)
    antenna_bias, user_bias = torch.addmm(weights.context_bias, weights.context_weight, hidden).chunk(2)
    return knobs, antenna_bias.mT, user_bias.mT


def adjust(weights: LocalMaps, bias: Tensor, features: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """The two outputs for each antenna or user, in the features' common shape `[B, ...]`."""
    inputs = torch.stack(features)
    hidden = (weights.input_weight @ inputs.flatten(1)).view(*bias.mT.shape, -1) + bias.mT[..., None]
    first, second = squash(weights.output_weight @ hidden.relu().flatten(1)).view(2, *inputs.shape[1:])
    return LOCAL_SPANS[0].width * first, LOCAL_SPANS[1].width * second
