"""What holds for every solver, on both paths."""

import pytest
import torch

import torch_qmimo as qm
from tests.support import budget_used, draw, hard_cases
from torch_qmimo.algorithms.calls import score
from torch_qmimo.methods import BUILT_IN

TWO_PATHS = ["qgpi-eem", "qgpi-sem", "gpi-sem", "unrolled", "max-ee"]
SOLVERS = [(name, {}) for name, x in BUILT_IN.items() if not x.joins_with and name not in TWO_PATHS]
SOLVERS += [(name, {"backend": backend}) for name in TWO_PATHS for backend in ("torch", "fused")]


@pytest.fixture(params=SOLVERS, ids=lambda solver: "-".join([solver[0], *solver[1].values()]))
def solve(request):
    name, options = request.param
    solver = BUILT_IN[name].build(qm.System(1, 1), **options)
    return lambda h, system: solver(h, system=system)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_hard_cases_are_finite_within_budget_and_truly_scored(solve, dtype):
    for case, (h, system) in hard_cases().items():
        h = h.to(dtype)
        out = solve(h, system)
        assert all(field.isfinite().all() for field in out), case
        assert (out.w.dtype, out.rates.dtype, out.power.dtype) == (dtype, h.real.dtype, h.real.dtype)
        assert (budget_used(system, out.w) <= 1).all(), case
        assert torch.equal(out.active, (out.w != 0).any(-1)), case
        assert (out.rates[(h == 0).all(-1)] == 0).all(), case
        assert (out.energy_efficiency > 0).all() or case == "all zero", case
        true = qm.EnergyEfficiency(system)(h.cdouble(), out.w)
        torch.testing.assert_close(out.energy_efficiency.double(), true, rtol=1e-3, atol=0, msg=case)


@pytest.mark.parametrize("shape", [(0, 2, 4), (3, 0, 4), (0, 4)])
def test_no_samples_or_no_users(solve, shape):
    out = solve(torch.zeros(shape, dtype=torch.complex64), qm.System(4, 4))
    assert out.w.shape == (*shape[:-2], 4, shape[-2])
    assert torch.equal(out.energy_efficiency, torch.zeros(shape[:-2]))


def test_a_sample_does_not_depend_on_its_batch(solve):
    h, system = draw(6, antennas=8, users=3)
    folded = qm.System(system.dac_bits.view(2, 3, 8), system.adc_bits.view(2, 3, 3))
    together = solve(h.view(2, 3, 3, 8), folded)
    for i in (0, 4):
        alone = solve(h[i], system[i])
        torch.testing.assert_close(alone, qm.Solution(*(field[divmod(i, 3)] for field in together)))


def test_settings_broadcast_over_one_channel(solve):
    h = draw(1, antennas=6, users=2)[0][0]
    powers, statics = [0.01, 3.0], [[0.0], [1.0]]
    swept = solve(h, qm.System(4, [3, 5], powers, power_model=qm.PowerModel(statics)))
    single = solve(h.numpy(), qm.System(4, [3, 5], powers[0], power_model=qm.PowerModel(statics[1][0])))
    torch.testing.assert_close(swept.energy_efficiency[1, 0], single.energy_efficiency)


@pytest.mark.parametrize("scale", [2.0**-60, 2.0**40])
def test_scaling_channel_and_noise_together_changes_nothing(solve, scale):
    h, system = draw(4, antennas=8, users=3, dtype=torch.complex64)
    scaled = qm.System(system.dac_bits, system.adc_bits, noise_power=system.noise_power * scale**2)
    torch.testing.assert_close(solve(h * scale, scaled), solve(h, system))


@pytest.mark.parametrize("antennas", [2, 8, 32])
def test_single_precision_gives_the_means_of_double(solve, antennas):
    h, system = draw(64, antennas=antennas, dac_bits=12, adc_bits=12, max_power_dbm=70)
    single, double = solve(h.cfloat(), system), solve(h, system)
    for name in ("sum_rate", "energy_efficiency"):
        assert getattr(single, name).mean().item() == pytest.approx(
            getattr(double, name).mean().item(), rel=5e-3
        )


class CostlyAntennas(qm.PowerModel):
    def antenna_power(self, dac_bits):
        return 10 * super().antenna_power(dac_bits) + 0.01 * torch.arange(dac_bits.shape[-1])


FIELDS = {
    "own power model": ({}, {"power_model": CostlyAntennas(0.3)}),
    "own distortion": ({}, {"distortion_table": [0.5, 0.3, 0.1, 0.05]}),
    "wideband": ({"subcarriers": 3}, {}),
    "channel_error": ({"channel_error_db": 10}, {}),
    "quantizer": ({"quantizer": "uniform"}, {}),
    "max_antenna_power": ({"max_antenna_power": [0.002, 0.01, 0.05] * 2}, {}),
    "amplifier_exponent": ({"power_model": {"amplifier_exponent": 0.6}}, {}),
}
FIELDS["all"] = ({k: x for scenario, _ in FIELDS.values() for k, x in scenario.items()}, {})
FIELDS["code"] = ({"code": "5g-64qam"}, {})  # Together with all others, it would take a minute.
POINTS = {"access_points": [0, 1, 2, 0, 0, 1], "max_access_point_power": [0.004, 0.02, 0.01]}
FIELDS["access_points"] = (POINTS | {"power_model": {"access_point": 0.1}}, {})


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("name", BUILT_IN)
def test_every_field_is_honoured_alike_on_every_backend(name, field):
    scenario, changes = FIELDS[field]
    h, system = draw(3, antennas=6, users=2, dac_bits="2..4", snr_db=15, **scenario)
    system, method = system.replace(**changes), BUILT_IN[name]
    options = {"min_sum_rate": 1.5} if "min_sum_rate" in method.options else {}
    # The searches share their further stages, so one of them runs those.
    options |= {"effort": "fast"} if "effort" in method.options and name != "max-ee" else {}
    backends = [{"backend": x} for x in ("torch", "fused")] if "backend" in method.options else [{}]
    first, *others = (method.build(system, **options, **backend)(h) for backend in backends)
    for out in others:
        torch.testing.assert_close(out.energy_efficiency, first.energy_efficiency, rtol=1e-4, atol=0)
    for out in (first, *others):
        torch.testing.assert_close(out.energy_efficiency, qm.EnergyEfficiency(system)(h, out.w))
        torch.testing.assert_close(out.rates, qm.SpectralEfficiency(system)(h, out.w))
        assert out.feasible.all()
        assert (out.sum_rate >= options.get("min_sum_rate", 0)).all()
        # The converters themselves say what is radiated.
        dac = qm.UniformQuantizer(system.dac_bits) if system.quantizer else qm.AQNMDAC(system)
        rows = out.w.abs().square().sum(-1)
        rows = rows.mean(1) if system.wideband else rows
        generator = torch.Generator().manual_seed(0)
        x = rows.sqrt()[..., None] * torch.randn(40_000, dtype=h.dtype, generator=generator)
        radiated = dac(x, rows, generator=generator).abs().square().mean(-1)
        assert (radiated.sum(-1) <= 1.02).all()
        assert system.max_antenna_power is None or (radiated <= 1.02 * system.max_antenna_power).all()
        if system.access_points is not None:
            by_point = radiated.new_zeros(3, 3).index_add(1, system.access_points, radiated)
            assert (by_point <= 1.02 * system.max_access_point_power).all()


def test_equal_subcarriers_give_the_narrowband_figures(solve):
    h, system = draw(4, antennas=8, users=3, static_power=0.5)
    narrow, wide = solve(h, system), solve(h[:, None].expand(-1, 3, -1, -1), system.replace(wideband=True))
    assert torch.equal(wide.active, narrow.active)
    torch.testing.assert_close(wide.energy_efficiency, narrow.energy_efficiency, rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_null_subcarriers_and_partly_silent_users(solve, dtype):
    h, system = draw(3, antennas=5, users=3, subcarriers=20, snr_db=15, dtype=dtype)
    h[:, :2] = h[0, 10:, 1] = h[1, :, 2] = h[2, :19] = 0
    out = solve(h, system)
    assert all(field.isfinite().all() for field in out)
    assert (out.energy_efficiency > 0).all()
    assert out.feasible.all()


def test_a_missing_subcarrier_axis_is_named(solve):
    h, system = draw(5, antennas=4, users=2)
    with pytest.raises(ValueError, match="no subcarrier axis"):
        solve(h[0], qm.System(4, 4, wideband=True))
    with pytest.raises(ValueError, match="no subcarrier axis"):
        solve(h, system.replace(wideband=True))


# For each field, a system in which it decides much, and the same system as a solver that ignored it would see
# it.
PRICED_POINTS = {"access_points": [0, 0, 1, 1, 2, 2], "power_model": {"access_point": 1.0}}
DECISIVE = {
    "amplifier_exponent": ({"power_model": {"amplifier_exponent": 0.3}}, {"power_model": qm.PowerModel()}),
    "access_point": (PRICED_POINTS, {"power_model": qm.PowerModel()}),
    "static": ({"static_power": 5.0}, {"power_model": qm.PowerModel()}),
    "channel_error": ({"channel_error_db": 8}, {"channel_error": None}),
    "quantizer": ({"quantizer": "uniform", "dac_bits": 1}, {"quantizer": None}),
    "code": ({"code": qm.Code(gap_db=6.0, min_rate=0.5)}, {"code": None}),
    "max_antenna_power": ({"max_antenna_power": [0.0005, 0.1] * 3}, {"max_antenna_power": None}),
    "max_access_point_power": (POINTS | {"snr_db": 22}, {"max_access_point_power": None}),
    "dac_bits": ({"dac_bits": [1, 8] * 3}, {"dac_bits": 8}),
    "adc_bits": ({"adc_bits": [1, 8]}, {"adc_bits": 8}),
}


@pytest.mark.parametrize("field", DECISIVE)
@pytest.mark.parametrize("name", ["max-ee", "min-power", "max-rate", "unrolled"])
@torch.no_grad()
def test_every_field_is_honoured_in_the_design_and_not_only_in_the_score(name, field):
    if field == "static" and name in ("min-power", "max-rate"):
        return pytest.skip("watts that are always drawn decide nothing there")
    scenario, ignored = DECISIVE[field]
    h, system = draw(8, **{"antennas": 6, "users": 2, "dac_bits": 4, "adc_bits": 6, "snr_db": 15} | scenario)
    options = {"min_sum_rate": 2.0} | ({"watt_price": 3.0} if name == "max-rate" else {})
    solver = BUILT_IN[name].build(system, **options | ({} if name == "unrolled" else {"effort": "fast"}))

    def objective(w):
        out = score(system, h, w, min_sum_rate=2.0)
        value = {"min-power": 1 / out.power, "max-rate": (out.sum_rate - 3 * out.power).exp()}
        return (value.get(name, out.energy_efficiency) * out.feasible).mean()

    assert objective(solver(h).w) > 1.005 * objective(solver(h, system=system.replace(**ignored)).w)
