"""The hardware and the link budget."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.code import CODE_RULES, Code
from torch_qmimo.model.distortion import TABLE, Spline, fit_spline, quantizer_table
from torch_qmimo.model.points import as_points
from torch_qmimo.model.power import POWER_RULES, PowerModel
from torch_qmimo.model.settings import (
    BITS,
    MAX_WHOLE_BITS,
    NOT_NEGATIVE,
    WATTS,
    WHOLE_BITS,
    Check,
    Rule,
    Setting,
    SettingsModule,
    Value,
    batch_shape,
    can_read,
    check,
    describe,
    follows,
)
from torch_qmimo.model.torch_private import private
from torch_qmimo.units import dbm_to_watts, thermal_noise_dbm

Quantizer = Literal["lloyd-max", "uniform"]
DEFAULT_NOISE_POWER = dbm_to_watts(thermal_noise_dbm())
# The last is no axis of h.
USERS, ANTENNAS, POINTS = -2, -1, 1


class Field(NamedTuple):
    rule: Rule
    axis: int | None = None  # the axis of h that the field's last axis follows
    optional: bool = False


SYSTEM_FIELDS = {
    "dac_bits": Field(BITS, ANTENNAS),
    "adc_bits": Field(BITS, USERS),
    "max_power": Field(WATTS),
    "noise_power": Field(WATTS, USERS),
    "channel_error": Field(NOT_NEGATIVE, USERS, optional=True),
    "max_antenna_power": Field(WATTS, ANTENNAS, optional=True),
    "max_access_point_power": Field(WATTS, POINTS, optional=True),
}
# The fields that are modules, with their own numeric fields.
_PARTS = {
    "power_model": {name: Field(rule) for name, rule in POWER_RULES.items()},
    "code": {name: Field(rule, USERS) for name, rule in CODE_RULES.items()},
}
# The fields that hold for a whole batch.
_SHARED = ("wideband", "quantizer", "distortion_table", "access_points")


class System(SettingsModule):
    """Converters, powers and noise. A numeric field is a number, or an array that broadcasts over the batch.

    Args:
        dac_bits: `[..., N]`, at least 1 and not necessarily whole. `inf` is an ideal converter.
        adc_bits: `[..., K]`, likewise.
        max_power: `[...]`, the most that all antennas together may radiate, in watts. A list is a batch of
            systems; for a limit on each of several stations, see `max_access_point_power`.
        noise_power: `[..., K]`, in watts. The default is −89 dBm.
        power_model: what the circuits draw. The default has the paper's constants.
        distortion_table: β for 1, 2, ... bits. Past its end, β = (π√3/2)·4^−b.
        wideband: `h` is `[..., S, K, N]` and `w` is `[..., S, N, K]`, for S subcarriers that share one set
            of antennas. Rates are means over the band; power and noise are the whole band's.
        channel_error: `[..., K]`. `h` is an estimate, and each entry of user k's true channel differs from
            it by independent noise of this variance. Rates are then lower bounds on the expected rates.
        quantizer: `"lloyd-max"` or `"uniform"` for the rates of real converters, whose distortion is
            correlated. Bits must then be whole. `None` is the additive quantization noise model.
        max_antenna_power: `[..., N]`, the watts that each antenna may radiate.
        code: rates, floors and EE count the bits that this `Code` carries. `None` is Shannon's rate.
        access_points: `[N]` whole numbers from 0 to L − 1, which name each antenna's access point or panel.
            The points send coherently. `None` is one point.
        max_access_point_power: `[..., L]`, the watts that each point may radiate. `max_power` still holds.

    A field given as an `nn.Parameter` is a parameter of this module and of every solver built on it.
    `system[index]` is the system of some samples, and a `DataLoader` collates systems.

    Examples:
        >>> import torch_qmimo as qm
        >>> system = qm.System(dac_bits=4, adc_bits=8, max_power=[0.1, 1.0, 10.0])
        >>> system[1:].replace(dac_bits=2)
        System(
          dac_bits=2, adc_bits=8, max_power=[2], noise_power=1.25893e-12
          (power_model): PowerModel()
        )
    """

    dac_bits: Setting
    adc_bits: Setting
    max_power: Setting
    noise_power: Setting
    power_model: PowerModel
    distortion_table: tuple[float, ...]
    wideband: bool
    channel_error: Setting | None
    quantizer: Quantizer | None
    max_antenna_power: Setting | None
    code: Code | None
    access_points: Tensor | None
    max_access_point_power: Setting | None
    num_access_points: int
    spline: Spline

    def __init__(
        self,
        dac_bits: Value,
        adc_bits: Value,
        max_power: Value = 1.0,
        noise_power: Value = DEFAULT_NOISE_POWER,
        power_model: PowerModel | None = None,
        *,
        distortion_table: Sequence[float] = TABLE,
        wideband: bool = False,
        channel_error: Value | None = None,
        quantizer: Quantizer | None = None,
        max_antenna_power: Value | None = None,
        code: Code | None = None,
        access_points: Tensor | np.ndarray | Sequence[int] | None = None,
        max_access_point_power: Value | None = None,
    ) -> None:
        super().__init__()
        self._set(
            dac_bits=dac_bits,
            adc_bits=adc_bits,
            max_power=max_power,
            noise_power=noise_power,
            power_model=power_model,
            distortion_table=distortion_table,
            wideband=wideband,
            channel_error=channel_error,
            quantizer=quantizer,
            max_antenna_power=max_antenna_power,
            code=code,
            access_points=access_points,
            max_access_point_power=max_access_point_power,
        )

    def replace(self, **fields: Any) -> Self:
        """A copy with these fields changed. It shares the others, the power model included."""
        twin = self._shallow_copy()
        twin._set(**fields)
        return twin

    def __getitem__(self, index: Any) -> Self:
        """Indexes the batch axes that the fields share. A field without any stays as it is."""
        batch = own_batch(self)
        index = index if isinstance(index, tuple) else (index,)
        index = index if any(part is Ellipsis for part in index) else (*index, ...)

        def select(field: Field, value: Setting) -> Setting:
            if not (isinstance(value, Tensor) and _is_batched(field, value)):
                return value
            if field.axis is None:
                return value.expand(batch)[index]
            return value.expand(*batch, -1)[(*index, slice(None))]

        return _combine(select, self)

    # Indexing a system without batch axes never fails, so Python's fallback would loop for ever.
    __iter__ = None

    def extra_repr(self) -> str:
        words = [
            describe(name, value) for name in SYSTEM_FIELDS if (value := getattr(self, name)) is not None
        ]
        words += [f"{name}={value!r}" for name in ("wideband", "quantizer") if (value := getattr(self, name))]
        words += [f"{self.num_access_points} access points"] * (self.access_points is not None)
        return ", ".join(words)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            if name in SYSTEM_FIELDS:
                if value is None and not SYSTEM_FIELDS[name].optional:
                    raise ValueError(f"System needs a value for {name}")
                self.store(name, value, SYSTEM_FIELDS[name].rule)
            else:
                setattr(self, name, _checked_option(name, value))
        self.spline = fit_spline(self.distortion_table if self.quantizer is None else self._real_table())
        if "access_points" in fields:
            self.num_access_points = 1 if self.access_points is None else int(self.access_points.max()) + 1
        self._check_point_limits()

    def _check_point_limits(self) -> None:
        limits = self.max_access_point_power
        if limits is not None and self.access_points is None:
            raise ValueError("max_access_point_power needs access_points, which name each antenna's point")
        if isinstance(limits, Tensor) and limits.shape[-1:] not in ((), (1,), (self.num_access_points,)):
            raise ValueError(
                f"max_access_point_power has shape {tuple(limits.shape)}, but its last axis must have length "
                f"{self.num_access_points} (or 1), since access_points names that many points"
            )

    def _real_table(self) -> tuple[float, ...]:
        if self.distortion_table != TABLE:
            raise ValueError("give distortion_table or quantizer, not both: a real quantizer has its own β")
        finest = 1
        for name in ("dac_bits", "adc_bits"):
            check(name, getattr(self, name), WHOLE_BITS)
            bits = torch.as_tensor(getattr(self, name))
            if bits.numel():
                finest = max(
                    finest, int(bits.nan_to_num(posinf=1).max()) if can_read(bits) else MAX_WHOLE_BITS
                )
        return quantizer_table(str(self.quantizer), finest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A system that was pickled before a field existed gets that field's default.
        super().__setstate__(state)
        if not hasattr(self, "code"):
            self.code = self.access_points = self.max_access_point_power = None
            self.num_access_points = 1
        if not hasattr(self, "wideband"):
            self.distortion_table = tuple(row[0] for row in self.spline[:-1])
            self._set(wideband=False, channel_error=None, quantizer=None, max_antenna_power=None)


def _checked_option(name: str, value: Any) -> Any:
    if name == "power_model":
        if not isinstance(value, PowerModel | None):
            raise TypeError(f"power_model must be a PowerModel, got {type(value).__name__}")
        return PowerModel() if value is None else value
    if name == "code":
        if not isinstance(value, Code | None):
            raise TypeError(f"code must be a Code, such as Code.preset(name), got {type(value).__name__}")
        return value
    if name == "access_points":
        return None if value is None else as_points(value)
    if name == "distortion_table":
        return tuple(map(float, value))
    choices = {"wideband": (False, True), "quantizer": (None, "lloyd-max", "uniform")}
    if name not in choices:
        known = ", ".join([*SYSTEM_FIELDS, *_PARTS, *_SHARED])
        raise ValueError(f"System has no field {name!r}; its fields are {known}")
    if value not in choices[name]:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices[name]))}, got {value!r}")
    return bool(value) if name == "wideband" else value


def numeric_fields(system: System) -> list[tuple[str, Field, Setting]]:
    """Those of the system, its power model and its code that are set."""
    found = []
    for owner, fields in ((system, SYSTEM_FIELDS), *((getattr(system, x), _PARTS[x]) for x in _PARTS)):
        for name, field in fields.items():
            if owner is not None and (value := getattr(owner, name)) is not None:
                found.append((name, field, value))
    return found


def _defaults(kind: type) -> dict[str, Any]:
    return {name: x.default for name, x in inspect.signature(kind).parameters.items()}


_SYSTEM_DEFAULTS, _POWER_DEFAULTS = _defaults(System), _defaults(PowerModel)
FIELD_NAMES = (*_SYSTEM_DEFAULTS, *_POWER_DEFAULTS)


def fields_in_use(system: System) -> list[str]:
    """The arguments of the system and of its power model that may differ from their defaults."""
    used = []
    for owner, defaults in ((system, _SYSTEM_DEFAULTS), (system.power_model, _POWER_DEFAULTS)):
        for name, default in defaults.items():
            value = getattr(owner, name)
            if value is not default and (type(value) is not type(default) or value != default):
                used.append(name)
    return used


def value_checks(system: System) -> list[Check]:
    """For the fields again, since an optimiser may have moved them out of range."""
    checks = []
    for name, field, value in numeric_fields(system):
        checks.append(follows(name, value, field.rule))
        if system.quantizer and field.rule is BITS:
            checks.append(follows(name, value, WHOLE_BITS))
    return checks


def system_batch(system: System, h: Tensor) -> tuple[int, ...]:
    """The batch axes that `h` and the system broadcast to."""
    if system.access_points is not None and len(system.access_points) != h.shape[-1]:
        raise ValueError(
            f"access_points names the points of {len(system.access_points)} antennas, but h has {h.shape[-1]}"
        )
    lengths = {None: None, USERS: h.shape[-2], ANTENNAS: h.shape[-1], POINTS: system.num_access_points}
    settings = {
        name: (value, lengths[field.axis])
        for name, field, value in numeric_fields(system)
        if type(value) is not float
    }
    if not system.wideband:
        return batch_shape(h.shape[:-2], settings)
    try:
        return batch_shape(h.shape[:-3], settings)
    except ValueError as error:
        raise ValueError(f"{error}; {describe_band(h)}") from None


def describe_band(h: Tensor) -> str:
    return f"the system is wideband, so h of shape {tuple(h.shape)} is [..., subcarriers, users, antennas]"


def _is_batched(field: Field, value: Tensor) -> bool:
    return value.ndim > (field.axis is not None)


def own_batch(system: System) -> tuple[int, ...]:
    return batch_shape(
        (),
        {
            name: (value, None if field.axis is None else value.shape[-1])
            for name, field, value in numeric_fields(system)
            if isinstance(value, Tensor) and value.ndim
        },
    )


def _combine(function: Callable[..., Setting], *systems: Any) -> Any:
    """The first system, with each numeric field replaced by `function(field, *values)`."""
    changes = {
        entries[0][0]: function(entries[0][1], *(value for _, _, value in entries))
        for entries in zip(*map(numeric_fields, systems), strict=True)
    }
    parts = {
        name: part.replace(**{x: changes.pop(x) for x in fields})
        for name, fields in _PARTS.items()
        if (part := getattr(systems[0], name)) is not None
    }
    return systems[0].replace(**parts, **changes)


def _collate(systems: list[System], *, collate_fn_map: Any = None) -> System:
    """Stacks systems along a new first batch axis."""

    def kind(system: System) -> dict[str, Any]:
        given = {name: getattr(system, name) is None for name in SYSTEM_FIELDS}
        parts = {name: type(getattr(system, name)) for name in _PARTS}
        shared = {name: getattr(system, name) for name in _SHARED}
        return (
            parts | given | {name: x.tolist() if isinstance(x, Tensor) else x for name, x in shared.items()}
        )

    first = kind(systems[0])
    for other in map(kind, systems):
        if differing := [name for name in first if first[name] != other[name]]:
            raise ValueError(f"systems that differ in {differing[0]} cannot share a batch")
    batch = np.broadcast_shapes(*map(own_batch, systems))

    def stack(field: Field, *values: Setting) -> Setting:
        one = values[0]
        if isinstance(one, float) and all(isinstance(x, float) and x == one for x in values):
            return one
        if isinstance(one, Tensor) and not _is_batched(field, one) and all(x is one for x in values):
            return one
        tensors = [x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64) for x in values]
        last = () if field.axis is None else (max(math.prod(x.shape[-1:]) for x in tensors),)
        return torch.stack([x.expand((*batch, *last)) for x in tensors])

    return _combine(stack, *systems)


private("torch.utils.data._utils.collate.default_collate_fn_map", {})[System] = _collate


class SystemModule(SettingsModule):
    """A module with a `System` that each call may override."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = _require_system(system)

    def _system(self, override: System | None) -> System:
        return self.system if override is None else _require_system(override)


def _require_system(system: System) -> System:
    if not isinstance(system, System):
        raise TypeError(f"system must be a torch_qmimo.System, got {type(system).__name__}")
    return system
