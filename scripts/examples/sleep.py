"""Watts against load under 3GPP TR 38.864: switching antennas off, sleeping in time, and both."""

import torch

import torch_qmimo as qm

SITE = "tr38.864"
DEMANDS = (0.1, 0.25, 0.5, 1.0, 2.0, 3.0, 4.0)  # in bit/s/Hz, as means over time
MBIT_PER_DEMAND = qm.Scenario.site(SITE).data_bandwidth / 1e6


def run(channels=10, demands=DEMANDS, period=0.02, **fields):
    """Each design's mean watts, its duty and whether it meets the demand, as [demand, channel]."""
    h, system = qm.Scenario.site(SITE, dac_bits="inf", adc_bits="inf", **fields).sample(channels)
    demand, model = torch.tensor(demands)[:, None, None], system.power_model
    # Where switching an antenna off saves nothing, the best beams on all antennas are the optimum.
    all_on = system.replace(power_model=model.replace(idle_antenna=model.hybrid))
    found = {}
    for awake, asleep, hardware in (
        ("All antennas always on", "Sleep alone", all_on),
        ("Antennas switched off", "Both", system),
    ):
        solver = qm.MinPower(hardware, min_user_rate=demand)
        always, bursts = solver(h), qm.DutyCycle(solver, sleep_states=SITE, period=period)(h)
        found[awake] = always.power, torch.ones_like(always.power), always.feasible
        found[asleep] = bursts.mean_power, bursts.duty, bursts.solution.feasible
    return found


def means(found):
    """The watts and duties over the channels where every design meets every demand, and their number."""
    common = torch.cat([met for _, _, met in found.values()]).all(0)
    return {name: [x[:, common].mean(1) for x in both] for name, (*both, _) in found.items()}, int(
        common.sum()
    )


if __name__ == "__main__":
    designs, count = means(run())
    print(f"Means of {count} channels, at", ", ".join(f"{x * MBIT_PER_DEMAND:g}" for x in DEMANDS), "Mbit/s")
    for name, (watts, duty) in designs.items():
        print(f"{name}:", ", ".join(f"{p:.0f} W ({d:.0%})" for p, d in zip(watts, duty, strict=True)))
