"""A channel file as training data, with a share of it held out."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_qmimo.files import load_channels
from torch_qmimo.files.axes import refuse_bands_and_positions
from torch_qmimo.model.tensors import abs2
from torch_qmimo.system_settings import Bits, SystemSettings

READER_FIELDS = ("key", "axes", "conjugate", "parts", "polar", "skip_nan")


@dataclass(frozen=True, kw_only=True)
class FileSource(SystemSettings):
    """A channel file and its system: the keywords of `load_channels`, and the hardware of a `Scenario`."""

    path: str
    dac_bits: Bits = field()
    adc_bits: Bits = field()
    key: str | None = None
    axes: str | None = None
    conjugate: bool = False
    parts: str | None = None
    polar: str | None = None
    skip_nan: bool = False
    validation_share: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.validation_share < 1:
            raise ValueError(f"validation_share must be between 0 and 1, got {self.validation_share}")


class SplitFile:
    """The channels of a file, split by `generator` into those to train on and those held out."""

    def __init__(self, source: FileSource, generator: torch.Generator) -> None:
        refuse_bands_and_positions(source.axes)
        h = load_channels(source.path, **{name: getattr(source, name) for name in READER_FIELDS})
        h = h.reshape(-1, *h.shape[-2:])
        if len(h) < 2:
            raise ValueError(f"{source.path} holds one channel; training needs some to hold out as well")
        self.mean_gain = abs2(h).double().mean().item()
        held_out = min(max(1, round(source.validation_share * len(h))), len(h) - 1)
        h = h[torch.randperm(len(h), generator=generator)]
        self.held_out, self.training = h[:held_out], h[held_out:]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Training channels, with replacement."""
        return self.training[torch.randint(len(self.training), (count,), generator=generator)]
