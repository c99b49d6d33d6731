"""The loss for whatever is trained to make precoders."""

from torch import Tensor

from torch_qmimo.model.goal import GOAL_FIELDS, GoalModule
from torch_qmimo.model.objectives import checked_evaluate, warn_if_over_budget
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, Setting, Value, batch_shape, check, like
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import or_one
from torch_qmimo.model.watts import bits_per_joule


class EfficiencyLoss(GoalModule):
    """The mean of −log EE, plus a penalty for missed floors: `h [..., K, N]`, `w [..., N, K]` → a number.

    Give it the true channel as `h`. A solver meets its floors on the channel that it is given, so a network
    in front of it can raise the true EE by overstating that channel, which quietly lowers the true rates.
    Here the floors are checked on `h`, so that does not pay. The logarithm makes weak channels count as much
    as strong ones.

    With `watt_price`, −asinh(net rate / K) takes the place of −log EE. The net rate is the weighted sum rate
    less the price of the watts, and asinh is a logarithm that goes on smoothly through 0.

    Args:
        min_sum_rate: `[...]`. The share of it that is missed is penalised.
        min_user_rate: `[..., K]`. Likewise, as a mean over the users.
        user_weights: `[..., K]`. The EE then counts each rate times its weight.
        floor_penalty: the factor on the missed shares.
        watt_price: `[...]`, in bit/s/Hz for each watt, as for `MaxRate`.
        miss_scale: a missed share m then counts as `miss_scale`·log(1 + m/`miss_scale`), so that near misses
            weigh most, and a floor that cannot be met weighs little.
        rho: counts the antennas of `w` smoothly, as in `EnergyEfficiency`. That gives the count a gradient,
            but the watts are then not the true ones. A mask of zeros and ones as `active=` gives both.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> ideal = qm.System(torch.inf, torch.inf, max_power=3.0, noise_power=1.0)
        >>> h = w = torch.ones(1, 1)  # a rate of 2
        >>> qm.EfficiencyLoss(ideal)(h, w), qm.EfficiencyLoss(ideal, min_sum_rate=4.0)(h, w)
        (tensor(1.7197), tensor(6.7197))
    """

    rho: Setting | None

    def __init__(
        self,
        system: System,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
        floor_penalty: float = 10.0,
        *,
        watt_price: Value | None = None,
        miss_scale: float | None = None,
        rho: Value | None = None,
    ) -> None:
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        super().__init__(system, **floors, user_weights=user_weights, watt_price=watt_price)
        check("floor_penalty", floor_penalty, NOT_NEGATIVE)
        if miss_scale is not None:
            check("miss_scale", miss_scale, POSITIVE)
        self.floor_penalty = floor_penalty
        self.miss_scale = miss_scale
        self.store("rho", rho, POSITIVE)

    def forward(
        self,
        h: Tensor,
        w: Tensor,
        *,
        active: Value | None = None,
        system: System | None = None,
        **goal: Value | None,
    ) -> Tensor:
        """The loss of `w` on `h`. Other keywords than `active` replace the module's own for this call.

        `active [..., N]` is a mask of antennas from 0 to 1, as for `PowerConsumption`.
        """
        found = warn_if_over_budget(checked_evaluate(self._system(system), h, w, self.rho, active))
        return self.of_rates(found.rates, found.power, **goal)

    def of_rates(
        self,
        rates: Tensor,
        power: Tensor,
        *,
        min_sum_rate: Value | None = None,
        min_user_rate: Value | None = None,
        user_weights: Value | None = None,
        watt_price: Value | None = None,
    ) -> Tensor:
        """The loss of a solution's `rates [..., K]` and `power [...]`, if its solver saw the true channel.

        Use this to train the layer's own weights, since `w` has no gradient for its choice of antennas.
        `power` counts as it is given, whatever `rho` is.
        """
        floors = {"min_sum_rate": min_sum_rate, "min_user_rate": min_user_rate}
        given = self._goal(**floors, user_weights=user_weights, watt_price=watt_price)
        batch_shape(
            power.shape, {name: (x, GOAL_FIELDS[name].axis and rates.shape[-1]) for name, x in given.items()}
        )
        goal = {name: like(x, rates) for name, x in given.items()}
        weighted = rates * goal.get("user_weights", 1)
        if "watt_price" in goal:
            loss = -((weighted.sum(-1) - goal["watt_price"] * power) / rates.shape[-1]).asinh()
        else:
            loss = -or_one(bits_per_joule(weighted, power)).log()
        if "min_sum_rate" in goal:
            loss = loss + self._penalty(rates.sum(-1), goal["min_sum_rate"])
        if "min_user_rate" in goal:
            loss = loss + self._penalty(rates, goal["min_user_rate"]).mean(-1)
        return loss.mean()

    def _penalty(self, rate: Tensor, floor: Tensor) -> Tensor:
        missed, scale = (floor - rate).clamp_min(0) / or_one(floor), self.miss_scale
        return self.floor_penalty * (missed if scale is None else scale * (missed / scale).log1p())
