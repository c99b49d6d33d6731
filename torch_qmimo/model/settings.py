"""Settings that may be a number or a per-sample array, and their checks."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

Value = float | Tensor | np.ndarray | Sequence[float]
Setting = float | Tensor


class Rule(NamedTuple):
    """The values a setting may take. `holds` is false for NaN, on numbers and tensors alike."""

    wording: str
    holds: Callable[[Any], Any]
    hint: str = ""  # for a value that is not positive


# The power formula overflows single precision a little above 100 bits.
BITS = Rule(
    "at least 1 and at most 100, or inf for an ideal converter",
    lambda x: (x >= 1) & (x <= 100) | (x == math.inf),
)
POSITIVE = Rule("positive and finite", lambda x: (x > 0) & (x < math.inf))
WATTS = POSITIVE._replace(hint="; powers are in watts, and dbm_to_watts converts from dBm")
NOT_NEGATIVE = Rule("finite and not negative", lambda x: (x >= 0) & (x < math.inf))
FRACTION = Rule("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
MAX_WHOLE_BITS = 16
WHOLE_BITS = Rule(
    f"a whole number from 1 to {MAX_WHOLE_BITS} for a real quantizer (inf for an ideal converter)",
    lambda x: (x == math.inf) | ((x % 1 == 0) & (x <= MAX_WHOLE_BITS)),
)


class Check(NamedTuple):
    """A test whose outcome has not been read yet."""

    passed: Tensor | bool
    fault: Callable[[], str | None]  # asked only after a failure; None where that is no error


def require(*checks: Check) -> None:
    """Raises the first fault. The outcomes are read together, since each read waits for the device."""
    tensors = [x.passed for x in checks if isinstance(x.passed, Tensor)]
    devices = {x.device for x in tensors}
    all_passed = all(torch.stack([x for x in tensors if x.device == device]).all() for device in devices)
    for passed, fault in checks:
        if not ((all_passed and isinstance(passed, Tensor)) or passed) and (message := fault()):
            raise ValueError(message)


def follows(name: str, value: Setting, rule: Rule) -> Check:
    def fault() -> str:
        bad = value[~rule.holds(value)][0].item() if isinstance(value, Tensor) else value
        return f"{name} must be {rule.wording}, got {bad:g}{rule.hint if bad <= 0 else ''}"

    if isinstance(value, Tensor):
        return Check(not can_read(value) or rule.holds(value).all(), fault)
    return Check(rule.holds(value), fault)


def check(name: str, value: Setting, rule: Rule) -> None:
    require(follows(name, value, rule))


def check_count(name: str, value: int) -> None:
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")


def can_read(tensor: Tensor) -> bool:
    """Whether looking at the values is possible, and would not break a compiled graph."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    # Each `vmap` hides an axis, also beneath other wrappers, as in `vmap(grad(f))`.
    return torch.func.debug_unwrap(tensor).ndim == tensor.ndim


def as_setting(name: str, value: Value, rule: Rule) -> Setting:
    setting = unchecked_setting(name, value)
    check(name, setting, rule)
    return setting


def unchecked_setting(name: str, value: Value) -> Setting:
    """Numbers stay numbers, so that they are exact in whatever precision `h` has."""
    setting: Setting
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must be real, got {value.dtype}")
        setting = value if value.is_floating_point() and not _is_half(value) else value.float()
    elif isinstance(value, int | float | Real):
        setting = float(value)
    elif isinstance(value, list | tuple) and (devices := _devices_in(value)):
        # NumPy takes neither a tensor on a GPU nor one that needs its gradient.
        device = next((x for x in devices if x.type != "cpu"), devices[0])
        parts = [
            torch.as_tensor(unchecked_setting(name, x), dtype=torch.float64, device=device) for x in value
        ]
        if len({x.shape for x in parts}) > 1:
            raise ValueError(f"{name} must have entries of one shape, got {[list(x.shape) for x in parts]}")
        setting = torch.stack(parts)
    else:
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise ValueError(f"{name} must be a real number or an array of them, got {value!r}")
        setting = float(array) if array.ndim == 0 else torch.from_numpy(array.astype(np.float64))
    return setting


def _is_half(x: Tensor) -> bool:
    return x.is_floating_point() and x.element_size() < 4


def _devices_in(value: object) -> list[torch.device]:
    if isinstance(value, list | tuple):
        return [device for x in value for device in _devices_in(x)]
    return [value.device] if isinstance(value, Tensor) else []


class SettingsModule(nn.Module):
    """A module whose settings follow `.to()` without being buffers.

    DDP would overwrite buffers with those of rank 0, and `state_dict` would tie weights to one array.
    They never go below single precision, in which a floor would move and the noise would become zero.
    """

    _stored: frozenset[str] = frozenset()

    def store(self, name: str, value: Value | None, rule: Rule) -> None:
        setting = None if value is None else as_setting(name, value, rule)
        if isinstance(getattr(self, name, None), nn.Parameter):
            delattr(self, name)
        setattr(self, name, setting)
        self._stored |= {name}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_digits(x: Tensor) -> Tensor:
            moved = fn(x)
            return x.to(moved.device) if _is_half(moved) else moved

        plain = {name: keeping_digits(x) for name, x in vars(self).items() if isinstance(x, Tensor)}
        vars(self).update(plain)
        # Our own networks keep their digits too. A user's weights follow `fn`, as those of any module do.
        learned = [x for name in self._stored if isinstance(x := getattr(self, name), nn.Parameter)]
        for module in self.modules():
            if type(module).__module__.startswith("torch_qmimo."):
                learned += module.parameters(recurse=False)
        kept = {id(x) for setting in learned for x in (setting, setting.grad)}
        return super()._apply(lambda x: keeping_digits(x) if id(x) in kept else fn(x), recurse)

    def _shallow_copy(self) -> Self:
        """Shares its tensors with this module, and keeps whatever a subclass added."""
        twin = object.__new__(type(self))
        vars(twin).update(
            {k: copy.copy(x) if isinstance(x, dict | set) else x for k, x in vars(self).items()}
        )
        return twin


class Constants(SettingsModule):
    """A part of a `System` that holds only numeric fields, each with a default."""

    _rules: ClassVar[dict[str, Rule]]

    def replace(self, **fields: Value) -> Self:
        """A copy with these fields changed. It shares the others, and keeps its class.

        Examples:
            >>> import torch_qmimo as qm
            >>> qm.PowerModel(mixer=0.1).replace(static=2.0).mixer
            0.1
        """
        twin = self._shallow_copy()
        twin._set(**fields)
        return twin

    def extra_repr(self) -> str:
        """The fields that are not the defaults."""
        defaults = inspect.signature(self._stock_class()).parameters
        values = {name: getattr(self, name) for name in self._rules}
        return ", ".join(
            describe(name, x)
            for name, x in values.items()
            if isinstance(x, Tensor) or x != defaults[name].default
        )

    def _set(self, **fields: Value) -> None:
        for name, value in fields.items():
            if name not in self._rules or value is None:
                fault = f"needs a value for {name}" if name in self._rules else f"has no field {name!r}"
                owner = self._stock_class().__name__
                raise ValueError(f"{owner} {fault}; its fields are {', '.join(self._rules)}")
            self.store(name, value, self._rules[name])

    def _stock_class(self) -> type:
        """A user's subclass may take other arguments."""
        return next(kind for kind in type(self).__mro__ if "_rules" in vars(kind))


def describe(name: str, value: Setting) -> str:
    return f"{name}={list(value.shape) if isinstance(value, Tensor) else format(value, 'g')}"


def like(value: Setting, reference: Tensor) -> Tensor:
    """A setting as a real tensor with the precision and device of `reference`."""
    dtype = reference.real.dtype
    if isinstance(value, Tensor):
        return value.to(device=reference.device, dtype=dtype)
    return torch.full((), value, dtype=dtype, device=reference.device)


def batch_shape(
    batch: Sequence[int], settings: Mapping[str, tuple[Setting | None, int | None]]
) -> tuple[int, ...]:
    """Broadcasts `batch` with each setting, given with the length of its last axis or None."""
    shape = tuple(batch)
    for name, (value, length) in settings.items():
        if not isinstance(value, Tensor) or value.ndim == 0:
            continue
        own = tuple(value.shape)
        if length is not None:
            if own[-1] not in (1, length):
                raise ValueError(
                    f"{name} has shape {own}, but its last axis must have length {length} (or 1) "
                    "to fit h, which is [..., users, antennas]"
                )
            own = own[:-1]
        if own and own != shape:
            shape = broadcast_batch(shape, own, name)
    return shape


def broadcast_batch(batch: Sequence[int], own: Sequence[int], name: str) -> tuple[int, ...]:
    """`torch.broadcast_shapes` would name no cause, and spend a second loading SymPy."""
    extra = len(batch) - len(own)
    pairs = list(zip((*[1] * -extra, *batch), (*[1] * extra, *own), strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(f"{name} has batch axes {tuple(own)}, which do not broadcast with {tuple(batch)}")
    return tuple(b if a == 1 else a for a, b in pairs)
