"""The limits on what is radiated. Every solver meets them through this one object.

`radiated [..., N]` is each antenna's share of `max_power`, as a mean over the band. The shares may add up
to 1 at most. A *local* limit holds for each of several groups of antennas: for each access point, or for each
single antenna. Each method speaks of single antennas, so its callers need not know which share a limit.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.axes import PerAntenna
from torch_qmimo.model.points import point_sum

# A precoder this little over its limits, relatively, counts as within them.
LIMIT_TOLERANCE = 1e-4


class LocalLimit(NamedTuple):
    share: Tensor  # [..., N]: what the antenna's group may radiate
    groups: Tensor | None  # as in `points.py`

    def usage(self, radiated: Tensor) -> Tensor:
        return point_sum(self.groups, radiated) / self.share


class Limits(NamedTuple):
    antenna_limit: PerAntenna | None = None
    point_limit: PerAntenna | None = None
    points: PerAntenna | None = None

    @property
    def local(self) -> list[LocalLimit]:
        """Those that are set, with the larger groups first."""
        kinds = ((self.point_limit, self.points), (self.antenna_limit, None))
        return [LocalLimit(share, groups) for share, groups in kinds if share is not None]

    @property
    def any_local(self) -> bool:
        return bool(self.local)

    def local_usage(self, radiated: Tensor) -> Tensor:
        """For each antenna, the highest share that is taken of any of its local limits."""
        usages = [limit.usage(radiated) for limit in self.local]
        return reduce(torch.maximum, usages) if usages else torch.zeros_like(radiated)

    def usage(self, radiated: Tensor) -> Tensor:
        """The highest share that is taken of any limit, the total included, `[...]`."""
        total = radiated.sum(-1)
        return torch.maximum(total, self.local_usage(radiated).amax(-1)) if self.any_local else total

    def ceiling(self, radiated: Tensor) -> Tensor | None:
        """The factor that brings a power of at most 1 within the limits, or None where it always is."""
        return 1 / self.usage(radiated).clamp_min(1) if self.any_local else None

    def allowance(self) -> Tensor | float:
        """The most that each antenna may radiate alone."""
        return reduce(torch.minimum, [limit.share for limit in self.local]) if self.any_local else 1.0
