"""What the kernels replace, and the fields that each supports. With any other field in use, torch runs."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from torch_qmimo.accel import autograd, search_steps, whole_solvers
from torch_qmimo.accel.compiling import Permission, attempt, step_aside
from torch_qmimo.accel.definitions import Definition
from torch_qmimo.accel.tracing.per_sample import per_sample
from torch_qmimo.algorithms import calls, problem
from torch_qmimo.algorithms.fixed_set import allocation, refine
from torch_qmimo.algorithms.replaceable import Replacements
from torch_qmimo.algorithms.search import local_search
from torch_qmimo.algorithms.steps import direction, products, uplink
from torch_qmimo.algorithms.unrolled import (
    confidence,
    finish,
    layer,
    layer_state,
    multipliers,
    networks,
    parameters,
    rebalancing,
    run,
    stack,
)
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.limits import Limits
from torch_qmimo.model.link import Link
from torch_qmimo.model.system import System, fields_in_use

# Fields of `System` and `PowerModel`.
PAPERS_SYSTEM = {
    *("dac_bits", "adc_bits", "max_power", "noise_power", "distortion_table", "power_model", "static"),
    *("local_oscillator", "low_pass_filter", "mixer", "hybrid", "amplifier_efficiency", "sampling_rate"),
    *("dac_power_per_level", "dac_energy_per_bit", "data_share"),
}
# Fields of `Link` and `Goal`. "band" is a link with several subcarriers.
PAPERS_LINK = {
    *("channel", "distortion", "dac_gain", "adc_distortion"),
    *("antenna_power", "fixed_power", "amplifier_power"),
}
NARROW_BAND = PAPERS_LINK | {"error", "antenna_limit", "amplifiers", "converters"}
AQNM = (NARROW_BAND - {"converters"}) | {"band"}
GOALS = {"min_sum_rate", "min_user_rate", "user_weights", "max_antennas", "outage", "least_power"}
PLAIN_SEARCH = PAPERS_LINK | {
    "error",
    "min_sum_rate",
    "min_user_rate",
    "least_power",
    "max_antennas",
    "outage",
}
TRACEABLE = NARROW_BAND | GOALS | {"band", "code", "watt_price"}

_HAVE_FIELDS = (problem.Problem, Link, Limits, Goal, System, dict)

Offer = tuple[Callable[..., Any], set[str]]


def _traced(function: Any, shared: int = 0) -> Offer:
    """`function` itself as one operation. Its first `shared` arguments have no batch axis."""

    def replacement(*arguments: Any) -> Any:
        return per_sample(
            function.__wrapped__, arguments[:shared], arguments[shared:], _subcarriers(arguments)
        )

    return replacement, TRACEABLE


def _subcarriers(arguments: tuple[Any, ...]) -> int:
    for argument in arguments:
        if isinstance(argument, Link):
            return argument.subcarriers
        if isinstance(argument, State):
            return argument.direction.v.shape[1]
    return 1


OFFERS: dict[Callable[..., Any], Offer] = {
    calls.solve_eem: (whole_solvers.solve_eem, PAPERS_SYSTEM),
    calls.solve_sem: (whole_solvers.solve_sem, PAPERS_SYSTEM),
    calls.solve_unrolled: (whole_solvers.solve_unrolled, PAPERS_SYSTEM | {"min_sum_rate"}),
    run.run_from: (whole_solvers.run_from, PAPERS_LINK | {"min_sum_rate"}),
    # A CPU does not wait for itself, so there only the samples that need it go to double precision.
    direction.steady_direction_step: (direction.direction_step, NARROW_BAND | {"band", "code"}),
    # These two take bare tensors, so no field reaches them.
    products.solve_step: (autograd.solve_step, set()),
    products.send: (autograd.send, set()),
    problem.scale_rows: (autograd.scale_rows, NARROW_BAND | {"band", "code"}),
    problem.true_performance: (autograd.true_performance, AQNM | {"code"}),
    uplink.mmse_coupling: (search_steps.mmse_coupling, NARROW_BAND | {"code"}),
    refine.refine: (search_steps.refine, PLAIN_SEARCH),
    local_search.local_search: (search_steps.local_search, PLAIN_SEARCH),
    allocation.spend: _traced(allocation.spend),
    stack.first_state: _traced(stack.first_state),
    layer_state.with_direction: _traced(layer_state.with_direction),
    networks.learned_parameters: _traced(networks.learned_parameters, shared=1),
    parameters.default_parameters: _traced(parameters.default_parameters),
    multipliers.in_shannon_terms: _traced(multipliers.in_shannon_terms),
    multipliers.update_cap_multipliers: _traced(multipliers.update_cap_multipliers),
    multipliers.update_floor_multipliers: _traced(multipliers.update_floor_multipliers),
    layer.kkt_matrices: _traced(layer.kkt_matrices),
    rebalancing.scales_after: _traced(rebalancing.scales_after, shared=1),
    layer.newton_power_step: _traced(layer.newton_power_step),
    finish.best_power: _traced(finish.best_power),
    confidence.confidence: _traced(confidence.confidence),
}


_definition = cache(Definition)


@cache
def replacements(compiling: bool, insisting: bool) -> Replacements:
    permission = Permission(compiling, insisting)
    return {
        function: partial(_where_supported, permission, function, *offer)
        for function, offer in OFFERS.items()
    }


def _where_supported(
    permission: Permission,
    function: Callable[..., Any],
    replacement: Callable[..., Any],
    supported: set[str],
    *args: Any,
    **kwargs: Any,
) -> Any:
    for argument in (*args, *kwargs.values()):
        if isinstance(argument, _HAVE_FIELDS) and not supported.issuperset(_fields_in_use(argument)):
            return NotImplemented
    if changes := _definition(function).changes():
        reason = (
            f"{', '.join(changes[:3])} changed, and the kernels would not follow; see docs/architecture.md"
        )
        return step_aside(permission, "change", reason)
    return attempt(permission, replacement, *args, **kwargs)


def _fields_in_use(argument: Any) -> Iterable[str]:
    """Read from the object itself, so that a new field counts without being listed anywhere."""
    if isinstance(argument, dict):
        return argument
    if isinstance(argument, System):
        return fields_in_use(argument)
    used = ["band"] if isinstance(argument, Link) and argument.subcarriers > 1 else []
    for name, value in zip(argument._fields, argument, strict=True):
        if isinstance(value, _HAVE_FIELDS):
            used += _fields_in_use(value)
        elif value is not None and value is not False:
            used.append(name)
    return used
