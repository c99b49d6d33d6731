"""The sets that a node of the search tree still allows. The same serves antennas and access points."""

from typing import NamedTuple

import torch
from torch import Tensor


class Sets(NamedTuple):
    """All sets with every unit that is `on`, any that are `free`, and from `fewest` to `most` in all."""

    on: Tensor  # [B, U]
    free: Tensor  # [B, U]
    fewest: Tensor  # [B]
    most: Tensor  # [B]

    @property
    def allowed(self) -> Tensor:
        return self.on | self.free

    @property
    def empty(self) -> Tensor:
        """After `tightened`."""
        return self.fewest > self.most

    @property
    def decided(self) -> Tensor:
        return ~self.free.any(-1)

    @property
    def room(self) -> Tensor:
        """How many of the free units may come on."""
        return self.most - self.on.sum(-1)

    def tightened(self, watts: Tensor) -> "Sets":
        """With what the counts imply. Where no free unit draws `watts`, only the largest sets matter."""
        on, allowed = self.on.sum(-1), self.allowed.sum(-1)
        fewest, most = torch.maximum(self.fewest, on), torch.minimum(self.most, allowed)
        fewest = torch.where((watts * self.free).any(-1), fewest, torch.maximum(fewest, most))
        every, none = (fewest == allowed)[:, None], (most == on)[:, None]
        return Sets(self.on | (self.free & every), self.free & ~every & ~none, fewest, most)

    def fixed(self, on: Tensor, off: Tensor) -> "Sets":
        return self._replace(on=self.on | (self.free & on), free=self.free & ~on & ~off)

    def cheapest(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        """The set `[B, U]` with the least sum of `costs`, and the multiplier `[B]` of its count."""
        ranked, order = costs.masked_fill(~self.free, torch.inf).sort(-1)
        on, wanted = self.on.sum(-1), (ranked < 0).sum(-1)
        count = wanted.clamp(self.fewest - on, self.most - on)
        taken = torch.arange(costs.shape[-1], device=costs.device) < count[:, None]
        edge = (count - (count > wanted).long()).clamp(0, costs.shape[-1] - 1)
        threshold = ranked.gather(-1, edge[:, None])[:, 0].where(count != wanted, 0)
        return self.on | taken.scatter(-1, order, taken), threshold

    def count_term(self, threshold: Tensor) -> Tensor:
        """With it, Σ costs ≥ this + Σ (costs − `threshold`) for each set, whatever the threshold."""
        return threshold * torch.where(threshold > 0, self.fewest, self.most)

    def split(self, priority: Tensor) -> tuple["Sets", "Sets"]:
        """Two parts that cover these sets: by the count while that is open, then by one free unit."""
        by_count, middle = self.fewest < self.most, (self.fewest + self.most) // 2
        first = priority.nan_to_num(0).masked_fill(~self.free, -torch.inf).argmax(-1, keepdim=True)
        unit = torch.zeros_like(self.free).scatter(-1, first, ~by_count[:, None]) & self.free
        return (
            Sets(self.on, self.free & ~unit, self.fewest, middle),
            Sets(
                self.on | unit, self.free & ~unit, torch.where(by_count, middle + 1, self.fewest), self.most
            ),
        )


def any_of(like: Tensor, fewest: Tensor, most: Tensor) -> Sets:
    """With every unit free, for units of the shape of `like [B, U]`."""
    free = torch.ones_like(like, dtype=torch.bool)
    return Sets(~free, free, fewest, most)
