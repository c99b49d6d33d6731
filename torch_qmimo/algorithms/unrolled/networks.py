"""The small networks that give each layer its step sizes and ρ, and their weights.

One network looks at the whole sample and sets the step parameters. Two more look at one antenna or one user
at a time, and adjust the step for it. No size depends on N, K or the band.

Saved weights mean what the files of this folder make of them. A change to that needs a new
checkpoint version.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.unrolled.features import (
    ANTENNA_SPANS,
    SAMPLE_SPANS,
    USER_SPANS,
    Span,
    sample_features,
)
from torch_qmimo.algorithms.unrolled.parameters import SPANS, StepParameters, annealing, from_spans
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link
from torch_qmimo.model.tensors import constant, squash

HIDDEN = 48
LOCAL_HIDDEN = 20
OUTPUT_SCALE = 0.25
CONTEXT_SCALE = 0.25
# An output of this size moves its step parameter 71% of the way to the end of its span.
OUTPUT_SOFTNESS = 2.0
INITIAL_WEIGHT_SCALE = 0.3
# The ranges of the two outputs for an antenna or a user, both logarithms: its amplitude now, and its
# price or weight in the next step. At the gate, an antenna's second output is its margin instead.
LOCAL_SPANS = (Span(0.0, 2.0), Span(0.0, 4.0))


class Weights(NamedTuple):
    """All that is learned. A `shared` weight is added to each layer's own."""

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
    screening: Any  # [1], not learned: 0 in versions 1 and 2, which have a plain `first_start`

    @property
    def num_layers(self) -> int:
        return len(self.output_bias)


def initial_weights(num_layers: int) -> Weights:
    """All output weights are zero, so an untrained layer follows the centre of each span."""
    generator = torch.Generator(device="cpu").manual_seed(0)

    def drawn(*shape: int) -> Tensor:
        values = torch.randn(shape, generator=generator, device="cpu")
        return INITIAL_WEIGHT_SCALE * values.to(torch.get_default_device())

    return Weights(
        input_weight=drawn(len(SAMPLE_SPANS), HIDDEN),
        hidden_bias=torch.zeros(num_layers, HIDDEN),
        shared_weight=torch.zeros(HIDDEN, len(SPANS)),
        layer_weight=torch.zeros(num_layers, HIDDEN, len(SPANS)),
        output_bias=torch.zeros(num_layers, len(SPANS)),
        context_weight=drawn(HIDDEN, 2 * LOCAL_HIDDEN),
        context_bias=torch.zeros(num_layers, 2 * LOCAL_HIDDEN),
        antenna_input=drawn(len(ANTENNA_SPANS), LOCAL_HIDDEN),
        user_input=drawn(len(USER_SPANS), LOCAL_HIDDEN),
        local_shared=torch.zeros(2, LOCAL_HIDDEN, 2),
        local_layer=torch.zeros(num_layers, 2, LOCAL_HIDDEN, 2),
        screening=torch.ones(1),
    )


class SampleNetwork(NamedTuple):
    """One layer's network for the sample. Matrices multiply from the left, with the spans folded in."""

    input_weight: Tensor
    hidden_bias: Tensor
    output_weight: Tensor
    output_bias: Tensor
    context_weight: Tensor
    context_bias: Tensor
    rho_scale: Tensor
    spans: Tensor


class Context(NamedTuple):
    """What the sample's network passes to the networks for its antennas and its users."""

    antenna_bias: Tensor
    user_bias: Tensor
    natural_mu: Tensor


@replaceable
def learned_parameters(
    network: SampleNetwork, link: Link, goal: Goal, state: State
) -> tuple[StepParameters, Context]:
    features, natural = sample_features(link, goal, state)
    hidden = squash(torch.addmm(network.hidden_bias, network.input_weight, torch.stack(features)))
    outputs = squash(torch.addmm(network.output_bias, network.output_weight, hidden))
    centres, widths = network.spans[..., None].unbind(1)
    parameters = from_spans(
        StepParameters(*torch.addcmul(centres, widths, outputs)), natural, network.rho_scale
    )
    antenna_bias, user_bias = torch.addmm(network.context_bias, network.context_weight, hidden).chunk(2)
    return parameters, Context(antenna_bias.mT, user_bias.mT, natural.mu)


class LocalNetwork(NamedTuple):
    input_weight: Tensor
    output_weight: Tensor

    def __call__(self, bias: Tensor, features: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """The two outputs for each antenna or user, in the features' common shape `[B, ...]`."""
        inputs = torch.stack(features)
        hidden = (self.input_weight @ inputs.flatten(1)).view(*bias.mT.shape, -1) + bias.mT[..., None]
        first, second = squash(self.output_weight @ hidden.relu().flatten(1)).view(2, *inputs.shape[1:])
        return LOCAL_SPANS[0].width * first, LOCAL_SPANS[1].width * second


class LayerNetworks(NamedTuple):
    sample: SampleNetwork
    antenna: LocalNetwork
    user: LocalNetwork


def by_layer(weights: Weights, like: Tensor) -> list[LayerNetworks]:
    """Done once for all layers, in the precision of `like`."""
    weights = Weights(*(x.to(like) for x in weights))

    def folded(matrix: Tensor, spans: tuple[Span, ...]) -> tuple[Tensor, Tensor]:
        centres, widths = constant(spans, like).unbind(-1)
        return matrix.T.contiguous() * widths, centres @ matrix

    sample, sample_bias = folded(weights.input_weight, SAMPLE_SPANS)
    antenna, antenna_bias = folded(weights.antenna_input, ANTENNA_SPANS)
    user, user_bias = folded(weights.user_input, USER_SPANS)
    scale, context = OUTPUT_SCALE / OUTPUT_SOFTNESS, CONTEXT_SCALE * weights.context_weight.T.contiguous()
    local = (scale * (weights.local_shared + weights.local_layer)).mT
    depth, spans = len(weights.output_bias), constant(SPANS, like)
    layers = zip(
        (weights.hidden_bias + sample_bias)[..., None],
        (scale * (weights.shared_weight + weights.layer_weight)).mT.contiguous(),
        (weights.output_bias / OUTPUT_SOFTNESS)[..., None],
        (weights.context_bias + torch.cat([antenna_bias, user_bias]))[..., None],
        constant(tuple((annealing(layer, depth),) for layer in range(depth)), like),
        *local.contiguous().unbind(1),
        strict=True,
    )
    return [
        LayerNetworks(
            SampleNetwork(sample, hidden_bias, output, output_bias, context, context_bias, rho_scale, spans),
            LocalNetwork(antenna, antenna_output),
            LocalNetwork(user, user_output),
        )
        for hidden_bias, output, output_bias, context_bias, rho_scale, antenna_output, user_output in layers
    ]
