"""The learning rate's course over a run that is limited by steps, by time, by both or by neither."""

import math
import warnings

from lightning import Trainer
from lightning.pytorch.callbacks import Timer

WARM_UP_SHARE = 0.05
# Where the number of steps is unknown: as many as the default run's warm-up has.
WARM_UP_STEPS = 25


class Schedule:
    """A warm-up, then a cosine that reaches zero at whichever limit comes first.

    It follows the trainer's own step count and timer, so a resumed run may also be made longer.
    """

    def __init__(self) -> None:
        self.start_up_seconds = 0.0

    def share_of_peak(self, trainer: Trainer) -> float:
        """For the step about to be taken. Every process must ask, and gets the same answer."""
        step = trainer.global_step + 0.5
        if is_endless(trainer):
            return min(step / WARM_UP_STEPS, math.sqrt(WARM_UP_STEPS / step))
        steps = trainer.estimated_stepping_batches
        progress = max(step / steps, self._share_of_time(trainer, step))
        rise = progress / WARM_UP_SHARE
        if math.isinf(steps):
            rise = max(rise, step / WARM_UP_STEPS)
        return min(rise, (1 + math.cos(math.pi * progress)) / 2)

    def _share_of_time(self, trainer: Trainer, step: float) -> float:
        if (timer := _timer(trainer)) is None:
            return 0.0
        if trainer.global_step == 0:
            # The first batch may compile kernels, and says nothing about the pace.
            self.start_up_seconds = timer.time_elapsed()
            return 0.0
        used = timer.time_elapsed() - self.start_up_seconds
        remaining = _remaining(timer)
        share = used / (used + remaining) if remaining > 0 else 1.0
        # Lightning overruns the time to reach `min_steps` and `min_epochs`.
        per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
        if fewest_steps := max(trainer.min_steps or 0, (trainer.min_epochs or 0) * per_epoch):
            share = min(share, step / fewest_steps)
        # Clocks differ, and processes that used their own would end with different weights.
        return trainer.strategy.broadcast(share)


def is_endless(trainer: Trainer) -> bool:
    return trainer.max_epochs == trainer.max_steps == -1 and _timer(trainer) is None


def warn_if_cut_short(trainer: Trainer) -> None:
    timer, steps = _timer(trainer), trainer.global_step
    out_of_time = timer is not None and _remaining(timer) <= 0
    if out_of_time and steps < min(WARM_UP_STEPS, trainer.estimated_stepping_batches):
        warnings.warn(f"max_time ended the run at step {steps}, too early to learn much", stacklevel=1)


def _timer(trainer: Trainer) -> Timer | None:
    """The one that will end the run first."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    timers = [timer for timer in callbacks if isinstance(timer, Timer) and math.isfinite(_remaining(timer))]
    return min(timers, key=_remaining, default=None)


def _remaining(timer: Timer) -> float:
    seconds = timer.time_remaining()
    return math.inf if seconds is None else seconds
