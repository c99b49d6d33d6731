"""Training and validation batches, from generated scenarios or a channel file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_qmimo.files import load_channels
from torch_qmimo.model.power import PowerModel
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, check, check_count
from torch_qmimo.model.system import DEFAULT_NOISE_POWER, System
from torch_qmimo.model.tensors import abs2
from torch_qmimo.scenarios import Scenario
from torch_qmimo.solvers.gpi import QGPISEM
from torch_qmimo.system_settings import Bits, draw_bits
from torch_qmimo.units import dbm_to_watts

Item = TypeVar("Item")
TRAINING, VALIDATION, SPLIT = range(3)


class Batch(NamedTuple):
    h: Tensor
    system: System
    min_sum_rate: Tensor


@dataclass(frozen=True, kw_only=True)
class FileSource:
    """A channel file and its system. The fields are the flags of `qmimo solve`; bits are as in `Scenario`."""

    path: str
    dac_bits: Bits
    adc_bits: Bits
    key: str | None = None
    axes: str | None = None
    conjugate: bool = False
    parts: str | None = None
    polar: str | None = None
    skip_nan: bool = False
    max_power_dbm: float = 30.0
    noise_dbm: float | None = None
    snr_db: float | None = None
    static_power: float = 0.0
    validation_share: float = 0.1

    def __post_init__(self) -> None:
        if self.noise_dbm is not None and self.snr_db is not None:
            raise ValueError("give noise_dbm or snr_db, not both")
        if not 0 < self.validation_share < 1:
            raise ValueError(f"validation_share must be between 0 and 1, got {self.validation_share}")


@dataclass(frozen=True, kw_only=True)
class Variation:
    """What is drawn anew for each sample. By default nothing is.

    Args:
        power_offset_db: the range of a uniform offset to the maximum power.
        static_probability: the share of samples whose static power is log-uniform in `static_range`.
        floor_probability: the share of samples with a sum-rate floor: Q-GPI-SEM's sum rate times a
            uniform draw from `floor_range`.
        min_sum_rate: the floor of all other samples.
    """

    power_offset_db: tuple[float, float] = (0.0, 0.0)
    static_probability: float = 0.0
    static_range: tuple[float, float] = (0.03, 10.0)
    floor_probability: float = 0.0
    floor_range: tuple[float, float] = (0.2, 1.0)
    min_sum_rate: float = 0.0

    def __post_init__(self) -> None:
        for name in ("static_probability", "floor_probability"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be from 0 to 1, got {getattr(self, name)}")
        check("static_range", min(self.static_range), POSITIVE)
        check("floor_range", min(self.floor_range), NOT_NEGATIVE)
        check("min_sum_rate", self.min_sum_rate, NOT_NEGATIVE)

    def apply(self, h: Tensor, system: System, generator: torch.Generator) -> Batch:
        def uniform(low: float = 0.0, high: float = 1.0) -> Tensor:
            return low + (high - low) * torch.rand(len(h), generator=generator)

        static = uniform(*np.log(self.static_range)).exp()
        static = torch.where(uniform() < self.static_probability, static, system.power_model.static)
        model = PowerModel(static, sampling_rate=system.power_model.sampling_rate)
        max_power = system.max_power * 10 ** (uniform(*self.power_offset_db) / 10)
        system = System(system.dac_bits, system.adc_bits, max_power, system.noise_power, model)
        floor = torch.full((len(h),), float(self.min_sum_rate))
        if self.floor_probability:
            drawn = QGPISEM(system)(h).sum_rate.float() * uniform(*self.floor_range)
            floor = torch.where(uniform() < self.floor_probability, drawn, floor)
        return Batch(h, system, floor)


class _Batches(Dataset[Batch]):
    def __init__(self, make: Callable[[int], Batch], length: int) -> None:
        self.make, self.length = make, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        if index >= self.length:
            raise IndexError(index)
        return self.make(index)


class ChannelData(LightningDataModule):
    """Each batch is a function of the seed, the epoch and its index, and processes take different indices.

    Args:
        scenarios: each batch comes from one of these. The default is the paper's.
        sizes: `[antennas, users]` pairs, one of which replaces the scenario's size in each batch.
        file: channels to use instead of scenarios. A seeded share of them is held out for validation.
        variation: powers and floors to draw for each sample.
        steps_per_epoch: for each process. Validation and a checkpoint follow each epoch.
        validation_batches: for scenarios. A file's held-out channels are all used.
    """

    def __init__(
        self,
        scenarios: list[Scenario] | None = None,
        sizes: list[tuple[int, int]] | None = None,
        file: FileSource | None = None,
        variation: Variation | None = None,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        validation_batches: int = 8,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if file is not None and (scenarios or sizes):
            raise ValueError("give either a file or scenarios and sizes, not both")
        check_count("batch_size", batch_size)
        check_count("steps_per_epoch", steps_per_epoch)
        check_count("validation_batches", validation_batches)
        self.scenarios = scenarios or [Scenario()]
        self.sizes = sizes
        self.file = file
        self.variation = variation or Variation()
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.validation_batches = validation_batches
        self.seed = seed

    def setup(self, stage: str) -> None:
        if (file := self.file) is None:
            return
        layout = {
            name: getattr(file, name) for name in ("key", "axes", "conjugate", "parts", "polar", "skip_nan")
        }
        h = load_channels(file.path, **layout)
        h = h.reshape(-1, *h.shape[-2:])
        if len(h) < 2:
            raise ValueError(f"{file.path} holds one channel; training needs some to hold out as well")
        self.noise_power = DEFAULT_NOISE_POWER if file.noise_dbm is None else dbm_to_watts(file.noise_dbm)
        if file.snr_db is not None:
            self.noise_power = dbm_to_watts(file.max_power_dbm - file.snr_db) * abs2(h).double().mean().item()
        held_out = min(max(1, round(file.validation_share * len(h))), len(h) - 1)
        h = h[torch.randperm(len(h), generator=self._generator(SPLIT))]
        self.validation_channels, self.training_channels = h[:held_out], h[held_out:]
        self.validation_batches = -(-held_out // self.batch_size)

    def train_dataloader(self) -> DataLoader[Batch]:
        processes = self.trainer.world_size if self.trainer else 1
        return DataLoader(_Batches(self._training_batch, self.steps_per_epoch * processes), batch_size=None)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(_Batches(self._validation_batch, self.validation_batches), batch_size=None)

    def _generator(self, *key: int) -> torch.Generator:
        return torch.Generator().manual_seed(
            int(np.random.SeedSequence([self.seed, *key]).generate_state(1)[0])
        )

    def _training_batch(self, index: int) -> Batch:
        generator = self._generator(TRAINING, self.trainer.current_epoch if self.trainer else 0, index)
        if self.file is None:
            return self._generated(generator)
        rows = torch.randint(len(self.training_channels), (self.batch_size,), generator=generator)
        return self._from_file(self.file, self.training_channels[rows], generator)

    def _validation_batch(self, index: int) -> Batch:
        generator = self._generator(VALIDATION, index)
        if self.file is None:
            return self._generated(generator)
        return self._from_file(self.file, self.validation_channels.split(self.batch_size)[index], generator)

    def _generated(self, generator: torch.Generator) -> Batch:
        scenario = _pick(self.scenarios, generator)
        if self.sizes:
            antennas, users = _pick(self.sizes, generator)
            scenario = replace(scenario, antennas=antennas, users=users)
        return self.variation.apply(*scenario.sample(self.batch_size, generator), generator)

    def _from_file(self, file: FileSource, h: Tensor, generator: torch.Generator) -> Batch:
        count, users, antennas = h.shape
        system = System(
            draw_bits("dac_bits", file.dac_bits, (count, antennas), generator),
            draw_bits("adc_bits", file.adc_bits, (count, users), generator),
            dbm_to_watts(file.max_power_dbm),
            self.noise_power,
            PowerModel(file.static_power),
        )
        return self.variation.apply(h, system, generator)


def _pick(items: Sequence[Item], generator: torch.Generator) -> Item:
    return items[int(torch.randint(len(items), (), generator=generator))]
