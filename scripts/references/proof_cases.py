"""Small random cases that strain a proof of the least watts, with any combination of features."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_qmimo as qm
from scripts.references.dense_model import DenseModel, dense_models, field
from scripts.references.dense_numpy import distortion

FEATURES = (
    "mixed bits",
    "ideal converters",
    "channel error",
    "code",
    "max antennas",
    "own power model",
    "access points",
    "free antennas",
    "antenna limits",
    "point limits",
    "very high SNR",
    "uneven gains",
    "dependent users",
    "no demand",
    "at the ceiling",
    "out of reach",
)


class Case(NamedTuple):
    h: Tensor
    system: qm.System
    floors: Tensor
    max_antennas: Tensor

    def dense_models(self) -> list[DenseModel]:
        models, own = list(dense_models(self.h, self.system)), self.system.power_model
        if not isinstance(own, UnevenChains):
            return models
        bits = torch.tensor(field(self.system.dac_bits, len(self.h), self.h.shape[-1]))
        return [
            replace(x, antenna_watts=y.numpy()) for x, y in zip(models, own.antenna_power(bits), strict=True)
        ]


class UnevenChains(qm.PowerModel):
    """Every third antenna draws nothing."""

    def antenna_power(self, dac_bits: Tensor) -> Tensor:
        return 0.2 * (torch.arange(dac_bits.shape[-1]) % 3) / dac_bits.clamp_max(12).sqrt()


def proof_case(features: Collection[str], seed: int, count: int, antennas: int, users: int) -> Case:
    """With a budget of 1 W. The floors are a share of what Q-RZF gives, and so near the edge of reach."""
    assert set(features) <= set(FEATURES)
    rng = np.random.default_rng(seed)

    def log_uniform(low: float, high: float, *shape: int) -> np.ndarray:
        return 10 ** rng.uniform(low, high, (count, *shape))

    h = rng.normal(size=(count, users, antennas, 2)).view(complex)[..., 0] / 2**0.5
    if "uneven gains" in features:
        h = h * log_uniform(-1.5, 0.5, 1, antennas) * log_uniform(-1, 1, users, 1)
    if "dependent users" in features:
        h[:, -1] = 2j * h[:, 0] + h[:, -1] * log_uniform(-4, -1, 1) * (np.arange(count) % 2)[:, None]
    fields: dict = {"dac_bits": 3, "adc_bits": 5}
    fields["noise_power"] = log_uniform(-9, -5, 1) if "very high SNR" in features else log_uniform(-3, 0, 1)
    if "mixed bits" in features:
        fields["dac_bits"] = rng.integers(1, 13, (count, antennas))
        fields["adc_bits"] = rng.integers(2, 9, (count, users))
    elif "ideal converters" in features:
        fields |= {"dac_bits": np.inf, "adc_bits": np.inf}
    if "channel error" in features:
        fields["channel_error"] = log_uniform(-3, -1, users) * (np.abs(h) ** 2).mean(-1)
    if "code" in features:
        fields["code"] = qm.Code(gap_db=2.0, min_rate=0.3, max_rate=2.5, efficiency=0.8)
    watts = {
        "hybrid": 0.0,
        "mixer": 0.0,
        "low_pass_filter": 0.0,
        "dac_power_per_level": 0.0,
        "sampling_rate": 0.0,
    }
    watts = watts if "free antennas" in features else {}
    if {"access points", "point limits"} & set(features):
        fields["access_points"] = rng.permutation(np.arange(antennas) % 3)
    if "access points" in features:
        watts["access_point"] = log_uniform(-2, 0)
    if "point limits" in features:
        fields["max_access_point_power"] = log_uniform(-1.5, -0.5, min(3, antennas))
    if "antenna limits" in features:
        fields["max_antenna_power"] = log_uniform(-2, -0.7, antennas)
    power_model = (UnevenChains if "own power model" in features else qm.PowerModel)(**watts)
    system = qm.System(power_model=power_model, **fields)

    floors = qm.QRZF(system.replace(code=None))(torch.from_numpy(h)).rates.numpy()
    floors = floors * rng.uniform(*((1.05, 1.6) if "out of reach" in features else (0.3, 1.0)), (count, 1))
    if "code" in features:
        floors = np.minimum(0.7 * floors, 2.5 + 0.1 * ("out of reach" in features))
    if "at the ceiling" in features:
        ceiling = -np.log2(distortion(np.broadcast_to(fields["adc_bits"], floors.shape)[:, 0]) + 1e-9)
        floors[:, 0], floors[:, 1:] = (
            ceiling * rng.choice([0.9, 0.999, 1.0, 1.001], count),
            floors[:, 1:] / 10,
        )
    if "no demand" in features:
        floors = floors * (rng.random(floors.shape) < 0.5)
    most = rng.integers(1, antennas + 1, count) if "max antennas" in features else np.full(count, antennas)
    return Case(torch.from_numpy(h), system, torch.from_numpy(floors), torch.from_numpy(most))
