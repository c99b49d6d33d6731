"""Places stored weights of the networks in today's, by the names of their features and step parameters.

What they lack starts neutral: a new feature is not seen, and a new step parameter stays at its centre.
"""

import torch
from torch import Tensor

from torch_qmimo.algorithms.unrolled.features import AntennaFeatures, SampleFeatures, UserFeatures
from torch_qmimo.algorithms.unrolled.networks import Weights, initial_weights
from torch_qmimo.algorithms.unrolled.parameters import StepParameters

Names = dict[str, list[str]]

AXIS_NAMES: Names = {
    "sample_features": list(SampleFeatures._fields),
    "antenna_features": list(AntennaFeatures._fields),
    "user_features": list(UserFeatures._fields),
    "step_parameters": list(StepParameters._fields),
}
# Versions 1 to 3 stored no names. Each had the first few of these.
_VERSION_3_NAMES = {
    "sample_features": "amplifier_share fixed_share log_typical_rate log_users_served log_antennas_used "
    "marginal_share rate_elasticity tightness pressure overload log_antennas log_users log_tau floor_share "
    "saturation leverage conflict log_weight_rise log_subcarriers profit points_portion",
    "antenna_features": "log_share growth log_leverage leverage log_watts log_payback limit_usage memory",
    "user_features": "log_rate growth log_share log_harm fill noise_share log_quality log_weight deficit "
    "multiplier memory cap_excess cut_off_deficit",
    "step_parameters": "rho mu step_size tau_scale antenna_boost user_boost threshold tau_step floor_step "
    "floor_trust floor_boost floor_lead cap_step cap_boost limit_step",
}
_NAMED_AXES = {
    "input_weight": (0, "sample_features"),
    "antenna_input": (0, "antenna_features"),
    "user_input": (0, "user_features"),
    **dict.fromkeys(("shared_weight", "layer_weight", "output_bias"), (-1, "step_parameters")),
}


def upgraded(stored: dict[str, Tensor], names: Names | None) -> dict[str, Tensor]:
    """The same function in today's shapes."""
    # Version 1 had five weights, and version 2 all but the last.
    if stored.keys() not in [set(Weights._fields[:count]) for count in (5, 11, len(Weights._fields))]:
        raise ValueError(f"the networks' weights are {', '.join(Weights._fields)}; got {', '.join(stored)}")
    bias = stored["output_bias"]
    new = {name: x.to(bias) for name, x in initial_weights(len(bias))._asdict().items()}
    if names in (None, AXIS_NAMES) and all(
        name in stored and stored[name].shape == new[name].shape for name in new
    ):
        return stored
    new["screening"].zero_()
    for name in {"input_weight", "antenna_input", "user_input"} & stored.keys():
        # The old hidden units see no new feature.
        new[name][:, : stored[name].shape[-1]] = 0
    if "context_weight" in stored:
        # Nor do the old local units see a new hidden one.
        new["context_weight"].unflatten(-1, (2, -1))[..., : stored["context_weight"].shape[-1] // 2] = 0
    return new | {name: placed(name, x, new[name], names) for name, x in stored.items()}


def placed(name: str, part: Tensor, whole: Tensor, names: Names | None) -> Tensor:
    """The weight `whole`, with `part` in it: by name along a named axis, and first along the others."""
    found = place = whole.clone()
    if name.startswith("context"):
        # The units for antennas and those for users lie side by side.
        place, part = (x.unflatten(-1, (2, -1)) for x in (found, part))
    index: list[slice | Tensor] = [slice(size) for size in part.shape]
    if name in _NAMED_AXES:
        axis, kind = _NAMED_AXES[name]
        labels = _VERSION_3_NAMES[kind].split()[: part.shape[axis]] if names is None else names[kind]
        if unknown := [x for x in labels if x not in AXIS_NAMES[kind]]:
            raise ValueError(f"{name} has weights for {unknown[0]!r}, which is none of this code's {kind}")
        index[axis] = torch.tensor([AXIS_NAMES[kind].index(x) for x in labels])
    if place[tuple(index)].shape != part.shape:
        raise ValueError(f"{name} has shape {tuple(part.shape)}, which does not fit {tuple(whole.shape)}")
    place[tuple(index)] = part.detach().to(place)
    return found
