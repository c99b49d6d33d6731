"""How candidates are ranked: first by which floors they meet, and then by how well."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, take
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.tensors import or_one

Scored = TypeVar("Scored", bound=Any)  # a named tuple with `score` and `steps`


class Status(IntEnum):
    """From the worst to the best."""

    UNSCORED = 0
    USER_FLOOR_MISSED = 1
    SUM_FLOOR_MISSED = 2
    FEASIBLE = 3


class Score(NamedTuple):
    status: Tensor  # [B]: a `Status`, as a real number
    objective: Tensor  # [B]: `Goal.objective` if feasible, or else the share of the floor that is reached

    @property
    def feasible(self) -> Tensor:
        return self.status == Status.FEASIBLE.value

    @property
    def value_per_watt(self) -> Tensor:
        """0 where a floor is missed. For a goal with a price, pass it through `Goal.mu`."""
        return self.objective.where(self.feasible, 0)

    def beats(self, other: "Score") -> Tensor:
        return torch.where(
            self.status == other.status, self.objective > other.objective, self.status > other.status
        )

    def scaled(self, factor: float) -> "Score":
        """Better by `factor`, whatever the objective's sign."""
        return Score(
            self.status, torch.where(self.objective < 0, self.objective / factor, self.objective * factor)
        )

    def where(self, valid: Tensor) -> "Score":
        """Unscored elsewhere."""
        return Score(self.status.where(valid, Status.UNSCORED), self.objective.where(valid, 0))


def no_score(like: Tensor) -> Score:
    return Score(torch.full_like(like, Status.UNSCORED), torch.zeros_like(like))


def graded(met: Tensor, objective: Tensor, reached: Tensor) -> Score:
    """For one floor, which is either `met` or `reached` in part."""
    status = torch.full_like(reached, Status.FEASIBLE).where(met, Status.SUM_FLOOR_MISSED)
    return Score(status, objective.where(met, reached))


def score_of(goal: Goal, rates: Tensor, watts: Tensor, slack: float = 0.0) -> Score:
    """For carried `rates`. A floor that is missed by no more than the share `slack` counts as met."""
    rate, floor = rates.sum(-1), goal.min_sum_rate * (1 - slack)
    score = graded(rate >= floor, goal.objective(rates, watts), rate / or_one(floor))
    if (floors := goal.min_user_rate) is None:
        return score
    # A user that nothing reaches halves the share instead of ending it, so that any others still count.
    floored, heard = floors > 0, rates > 0
    reached = torch.where(floored & heard, rates / or_one(floors), 1).amin(-1).clamp(max=1)
    reached = torch.where((floored & ~heard).any(-1), reached / 2 * heard.any(-1), reached)
    missed = Score(torch.full_like(reached, Status.USER_FLOOR_MISSED), reached)
    return choose((rates >= floors * (1 - slack)).all(-1), score, missed)


def better_of(best: Scored, new: Scored) -> Scored:
    """The higher score, with the steps that both took."""
    return choose(new.score.beats(best.score), new, best)._replace(steps=best.steps + new.steps)


def best_of(tried: Scored, proposals: int) -> Scored:
    """The best of each sample's proposals, with the steps that all of them took."""
    chosen = best_index(tried.score, proposals)
    best = take(tried, chosen * len(chosen) + torch.arange(len(chosen), device=chosen.device))
    return best._replace(steps=tried.steps.view(proposals, -1).sum(0))


def best_index(score: Score, proposals: int) -> Tensor:
    """For each sample, which of its `proposals` is best. Proposal m of sample b is at m·B + b."""
    status, objective = (x.view(proposals, -1) for x in score)
    return objective.masked_fill(status < status.amax(0), -torch.inf).argmax(0)
