"""The two built-in controllers. A controller maps a `LayerState` to a dict of step parameters."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_qmimo.algorithms.unrolled.layer_state import LayerState, gate_layer
from torch_qmimo.algorithms.unrolled.networks import Weights, by_layer, initial_weights, learned_parameters
from torch_qmimo.algorithms.unrolled.parameters import SPANS, annealing
from torch_qmimo.algorithms.unrolled.stored_weights import AXIS_NAMES, upgraded
from torch_qmimo.model.settings import POSITIVE, Value, check
from torch_qmimo.model.torch_private import private

INITIAL_RHO = 0.05


def _at_least_single(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


class NetworkController(nn.Module):
    """Small networks choose every step parameter for each sample, and rebalance each step."""

    def __init__(self, num_layers: int) -> None:
        super().__init__()
        self.num_layers = num_layers
        *learned, screening = initial_weights(num_layers)
        for name, value in zip(Weights._fields, learned, strict=False):
            self.register_parameter(name, nn.Parameter(_at_least_single(value)))
        self.register_buffer("screening", screening)

    def weights(self) -> Weights:
        return Weights(*(getattr(self, name) for name in Weights._fields))

    def forward(self, state: LayerState) -> dict[str, Tensor]:
        memory = state._networks
        if memory.get("owner") is not self:
            memory |= {"owner": self, "layers": by_layer(self.weights(), state.tau)}
        sample, antenna, user = memory["layers"][state.index]
        parameters, context = learned_parameters(sample, state._link, state._goal, state._state)
        memory[str(state.index)] = antenna, user, context
        return parameters._asdict()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["names"] = AXIS_NAMES

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *others: Any) -> None:
        # Version 2 marked the weights that it had read from version 1.
        state.pop(prefix + "version_1_safeguard", None)
        stored = {name: state[prefix + name] for name in Weights._fields if prefix + name in state}
        # Torch itself reports what is missing or misshapen, as far as the caller asks it to.
        with suppress(IndexError, ValueError):
            state.update({prefix + name: x for name, x in upgraded(stored, metadata.get("names")).items()})
        super()._load_from_state_dict(state, prefix, metadata, *others)


class Scalars(NamedTuple):
    """Each is `[layers]`. As logarithms, they stay positive, and one learning rate suits all."""

    log_rho: Any
    log_step_size: Any
    log_tau_step: Any
    log_threshold: Any

    @property
    def num_layers(self) -> int:
        return len(self.log_rho)


def _exponential(name: str) -> Any:
    def assign(controller: nn.Module, value: Value) -> None:
        logarithm = controller.get_parameter(name)
        check(name.removeprefix("log_"), new := torch.as_tensor(value).to(logarithm), POSITIVE)
        logarithm.detach().copy_(new.detach().log())

    return property(lambda controller: getattr(controller, name).exp(), assign)


class ScalarController(nn.Module):
    """Four numbers for each layer, which are the same for every sample.

    Read `rho`, `step_size`, `tau_step` and `threshold` as `[layers]`. To change one, assign to it as a whole.
    """

    rho, step_size, tau_step, threshold = map(_exponential, Scalars._fields)

    def __init__(self, num_layers: int) -> None:
        super().__init__()
        self.num_layers, ones = num_layers, torch.ones(num_layers)
        rho = torch.tensor([INITIAL_RHO * annealing(index, num_layers) for index in range(num_layers)])
        initial = Scalars(rho.log(), SPANS.step_size.centre * ones, 0 * ones, SPANS.threshold.centre * ones)
        for name, value in initial._asdict().items():
            self.register_parameter(name, nn.Parameter(_at_least_single(value)))

    def weights(self) -> Scalars:
        return Scalars(*(getattr(self, name) for name in Scalars._fields))

    def forward(self, state: LayerState) -> dict[str, Tensor]:
        values = (
            torch.stack(self.weights())[:, state.index, None].to(state.tau).exp().expand(-1, len(state.tau))
        )
        return {name.removeprefix("log_"): x for name, x in zip(Scalars._fields, values, strict=True)}

    def extra_repr(self) -> str:
        """A dash stands for a number that its layer does not use."""
        if self.rho.is_meta:
            return ""
        gate, rows = gate_layer(self.num_layers), [["layer", "rho", "step_size", "tau_step", "threshold"]]
        for index, values in enumerate(torch.stack(self.weights(), -1).exp().tolist()):
            used = (index <= gate, True, True, index == gate)
            rows.append(
                [str(index), *(f"{x:.4g}" if on else "-" for x, on in zip(values, used, strict=True))]
            )
        return "\n".join("".join(f"{cell:>11}" for cell in row) for row in rows)


CONTROLLERS: dict[str, type[NetworkController | ScalarController]] = {
    "networks": NetworkController,
    "scalars": ScalarController,
}
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = [private(f"torch.nn.modules.module._global{name}", True) for name in _HOOKS]
_FORWARDS = [(kind, kind.forward) for kind in CONTROLLERS.values()]


def is_stock(controller: nn.Module) -> bool:
    """Whether its weights say all that a call of it does: it is no subclass, and has no patch and no hook."""
    kind, own = type(controller), vars(controller)
    # Torch has no public way to ask for hooks. Should it rename these, assume that there are some.
    hooks = [*_GLOBAL_HOOKS, *[own.get(name, True) for name in _HOOKS]]
    known = any(kind is stock and kind.forward is forward for stock, forward in _FORWARDS)
    return known and "forward" not in own and not any(hooks)
