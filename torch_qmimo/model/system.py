"""The hardware and the link budget."""

from collections.abc import Sequence

from torch import Tensor, nn

from torch_qmimo.model.distortion import SPLINE, TABLE, fit_spline
from torch_qmimo.model.power import POWER_RULES, PowerModel
from torch_qmimo.model.settings import BITS, POSITIVE, Setting, Value, batch_shape, check, store
from torch_qmimo.units import dbm_to_watts, thermal_noise_dbm

SYSTEM_RULES = {"dac_bits": BITS, "adc_bits": BITS, "max_power": POSITIVE, "noise_power": POSITIVE}
DEFAULT_NOISE_POWER = dbm_to_watts(thermal_noise_dbm())


class System(nn.Module):
    """Converters, powers and noise. Each field is a number or an array that broadcasts over the batch.

    Args:
        dac_bits: `[..., N]`, at least 1 and not necessarily whole. `inf` is an ideal converter.
        adc_bits: `[..., K]`, likewise.
        max_power: `[...]`, the most that may be radiated, in watts.
        noise_power: `[..., K]`, in watts. The default is −89 dBm.
        power_model: what the circuits draw. The default has the paper's constants.
        distortion_table: β for 1, 2, ... bits. Past its end, β = (π√3/2)·4^−b.

    A field given as an `nn.Parameter` is a parameter of this module and of every solver built on it.
    """

    dac_bits: Setting
    adc_bits: Setting
    max_power: Setting
    noise_power: Setting

    def __init__(
        self,
        dac_bits: Value,
        adc_bits: Value,
        max_power: Value = 1.0,
        noise_power: Value = DEFAULT_NOISE_POWER,
        power_model: PowerModel | None = None,
        *,
        distortion_table: Sequence[float] = TABLE,
    ) -> None:
        super().__init__()
        for name, value in zip(SYSTEM_RULES, (dac_bits, adc_bits, max_power, noise_power), strict=True):
            store(self, name, value, SYSTEM_RULES[name])
        if not isinstance(power_model, PowerModel | None):
            raise TypeError(f"power_model must be a PowerModel, got {type(power_model).__name__}")
        self.power_model = PowerModel() if power_model is None else power_model
        self.spline = SPLINE if distortion_table is TABLE else fit_spline(distortion_table)

    def extra_repr(self) -> str:
        values = ((name, getattr(self, name)) for name in SYSTEM_RULES)
        return ", ".join(
            f"{name}={list(value.shape) if isinstance(value, Tensor) else format(value, 'g')}"
            for name, value in values
        )


def check_values(system: System) -> None:
    """Checks the fields again, since an optimiser may have moved them out of range."""
    for module, rules in ((system, SYSTEM_RULES), (system.power_model, POWER_RULES)):
        for name, rule in rules.items():
            check(name, getattr(module, name), rule)


def system_batch(system: System, h: Tensor) -> tuple[int, ...]:
    """The batch axes that `h` and the system broadcast to."""
    users, antennas = h.shape[-2:]
    power_model = system.power_model
    settings: dict[str, tuple[Setting | None, int | None]] = {
        "dac_bits": (system.dac_bits, antennas),
        "adc_bits": (system.adc_bits, users),
        "max_power": (system.max_power, None),
        "noise_power": (system.noise_power, users),
    }
    settings.update({name: (getattr(power_model, name), None) for name in POWER_RULES})
    return batch_shape(h.shape[:-2], settings)


class SystemModule(nn.Module):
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
