"""A method's place in an experiment: its label, its options, and the floors that it is held to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch_qmimo.methods import FLOORS, Method

RATE_UNITS = ("bit/s/Hz", "Mbit/s")


@dataclass(frozen=True)
class Entry:
    """`match_sum_rate` names an earlier entry whose sum SE is this one's floor.

    `budget_price` is a price of a watt, by which each channel's power budget is chosen for the method.
    `sleep` has the states and the period of a duty cycle. `prove` asks for a lower bound on the watts.
    """

    method: Method
    label: str
    options: Mapping[str, Any] = field(default_factory=dict)
    match_sum_rate: str | None = None
    common_floors: Mapping[str, Any] = field(default_factory=dict)  # it is judged by them, given or not
    budget_price: float | None = None
    sleep: tuple[list[list[float]], float] | None = None
    prove: bool = False

    @classmethod
    def of(cls, method: Method, **options: Any) -> "Entry":
        return cls(method, method.label, options)

    def setting(self, name: str) -> Any:
        """An option, or else what a solver object was built with."""
        return self.options.get(
            name, None if self.method.is_built else getattr(self.method.source, name, None)
        )

    @property
    def floors(self) -> dict[str, Any]:
        given = {name: value for name in FLOORS if (value := self.setting(name)) is not None}
        return {**self.common_floors, **given}

    @property
    def floor_given(self) -> str:
        """Which floors the method knows of: "sum", "user", "sum and user" or "none"."""
        on_sum = self.match_sum_rate is not None or self.setting("min_sum_rate") is not None
        return (
            " and ".join(["sum"] * on_sum + ["user"] * (self.setting("min_user_rate") is not None)) or "none"
        )

    @property
    def price(self) -> Any:
        """The price of a watt that it follows, if any."""
        return self.setting("watt_price") if self.budget_price is None else self.budget_price

    def with_options(self, **options: Any) -> "Entry":
        return replace(self, options={**self.options, **options})


def share_options(entries: Sequence[Entry], options: Mapping[str, Any]) -> list[Entry]:
    """Hands each option to every entry that takes it and has no value of its own."""
    for name in options:
        if name not in FLOORS and not takers(entries, name):
            raise ValueError(f"none of the methods takes the option {name}")
    floors = {name: options[name] for name in FLOORS if name in options}

    def taken(entry: Entry) -> dict[str, Any]:
        return {key: value for name, value in options.items() if (key := entry.method.keyword(name))}

    return [replace(x, options=taken(x) | dict(x.options), common_floors=floors) for x in entries]


def takers(entries: Sequence[Entry], option: str) -> list[str]:
    return [entry.label for entry in entries if entry.method.keyword(option)]


def check_labels(entries: Sequence[Entry]) -> None:
    labels = [entry.label for entry in entries]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"two methods are labelled {repeated[0]!r}; give each its own label")


def labels_by_name(entries: Sequence[Entry]) -> dict[str, str]:
    """An entry answers to its label, and the first of each method also to the method's name."""
    return {x.method.name: x.label for x in reversed(entries)} | {x.label: x.label for x in entries}


def in_spectral_units(options: Mapping[str, Any], unit: str, bandwidth: float) -> dict[str, Any]:
    """The options with their rates, given in `unit`, in bit/s/Hz."""
    if unit == RATE_UNITS[0]:
        return dict(options)

    def convert(name: str, rate: Any) -> Any:
        if isinstance(rate, list):
            return [convert(name, x) for x in rate]
        if not isinstance(rate, int | float):
            raise ValueError(f"{name} must be a number or a list of them, got {rate!r}")
        return rate * 1e6 / bandwidth

    rates = (*FLOORS, "mean_sum_rate")
    return {name: convert(name, x) if name in rates and x is not None else x for name, x in options.items()}
