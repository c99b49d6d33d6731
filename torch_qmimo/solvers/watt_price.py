"""One price of a watt for a batch of channels."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.algorithms.watt_price import climb_price, find_price
from torch_qmimo.model.goal import GoalModule, weighted_sum
from torch_qmimo.model.settings import like, unchecked_setting
from torch_qmimo.model.solution import Solution


@torch.no_grad()
def fit_watt_price(
    solver: Callable[..., Solution], h: Tensor, mean_sum_rate: float | None = None, **keywords: Any
) -> float:
    """The one `watt_price` at which the batch `h` has `mean_sum_rate`, or else the most bits per joule.

    Those are all its bits over all its joules. No other way to share the traffic among the samples needs
    fewer watts for that rate. The fit calls the solver about five times.

    With `user_weights`, in the solver or in `keywords`, each bit counts by its weight, as in `MaxEE`. So
    weights that are all 3 triple the price and change nothing else. A function of your own may hide weights,
    so without `mean_sum_rate` the prices nearby are tried too, which takes about eight more calls.

    The mean sum rate at the price is at most 0.2% above the one asked for. On a few samples it may jump past
    that as users are switched on, and then it is the nearest above. A rate out of reach is an error.

    Args:
        solver: `MaxRate`, `UnrolledQGPIEEM`, or any other that takes `watt_price=` in the call.
        h: `[..., K, N]`, or whatever else the solver takes.
        mean_sum_rate: in bit/s/Hz, unweighted.
        keywords: for each call of the solver, such as `system=`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=8, users=2).sample(16)
        >>> solver = qm.MaxRate(system, effort="fast")
        >>> price = qm.fit_watt_price(solver, h, mean_sum_rate=4.0)
        >>> round(solver(h, watt_price=price).sum_rate.mean().item())
        4
    """
    parameters = inspect.signature(getattr(solver, "forward", solver)).parameters.values()
    if not any(x.name == "watt_price" or x.kind is x.VAR_KEYWORD for x in parameters):
        raise ValueError(f"{type(solver).__name__} takes no watt_price; use MaxRate or UnrolledQGPIEEM")

    inner = getattr(solver, "solver", solver)
    weights = keywords.get("user_weights")
    weights = getattr(inner, "user_weights", None) if weights is None else weights

    def means(price: float) -> tuple[float, ...]:
        found = solver(h, watt_price=price, **keywords)
        if not found.power.numel():
            raise ValueError("h has no samples to fit a price to")
        figures = [found.sum_rate, found.power]
        if weights is not None:
            figures += [
                weighted_sum(found.rates, like(unchecked_setting("user_weights", weights), found.rates))
            ]
        return tuple(x.double().mean().item() for x in figures)

    if mean_sum_rate is not None:
        return find_price(means, float(mean_sum_rate))
    knows_weights = weights is not None or isinstance(inner, GoalModule)
    return find_price(means) if knows_weights else climb_price(means, find_price(means))
