"""`qm.compare` and `qm.plot_solution`, as a user calls them from Python."""

import io

import numpy as np
import pytest
import torch

import torch_qmimo as qm


def matched(h, system):
    return h.mH / h.norm(dim=(-2, -1), keepdim=True)


class Matched(qm.Solver):
    label = "Own"

    def precode(self, h, system):
        return matched(h, system)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout = torch.nn.Dropout(0.5)

    def forward(self, h):
        return matched(h, None) * self.dropout(torch.ones(h.mT.shape))


@pytest.fixture
def case():
    return qm.Scenario(antennas=6, users=2, snr_db=10).sample(6)


def column(found, name):
    return [row.get(name) for row in found.rows]


def test_every_kind_of_method_gets_the_objectives_score(case):
    h, system = case
    elsewhere, network = qm.System(1, 1), Network()

    def boasting(h, system):
        return Matched(system)(h)._replace(energy_efficiency=torch.full((6,), 1e3))

    def descending(h, system):
        w = torch.zeros_like(h.mT, requires_grad=True)
        (w - matched(h, system)).abs().square().sum().backward()
        return -w.grad / 2

    kinds = [matched, Matched, Matched(elsewhere), network, Network, boasting, descending]
    kinds.append(lambda channel, link: matched(channel, link).resolve_conj().numpy())
    found = qm.compare(dict(enumerate(kinds)), h, system, bandwidth=2e7)
    expected = qm.EnergyEfficiency(system)(h, matched(h, system)).mean().item()
    assert column(found, "energy_efficiency") == pytest.approx([expected] * 8, rel=1e-5)
    assert column(found, "mbit_per_joule") == pytest.approx([20 * expected] * 8, rel=1e-5)
    assert network.dropout.training


def test_built_in_solvers_by_name_class_and_object(case):
    h, system = case
    found = qm.compare({"a": "qrzf", "b": qm.QRZF, "c": qm.QRZF(qm.System(1, 1))}, h, system)
    assert column(found, "sum_rate") == pytest.approx([qm.QRZF(system)(h).sum_rate.mean().item()] * 3)
    assert column(qm.compare(["qrzf", qm.ZF, Matched, matched], h, system), "method") == [
        *("Q-RZF", "ZF", "Own", "matched")
    ]


@pytest.mark.parametrize("shape", [(), (2, 3)])
@pytest.mark.parametrize("wideband", [False, True])
def test_numpy_channels_with_any_batch_axes(shape, wideband):
    h = np.random.default_rng(0).normal(size=(*shape, *[5] * wideband, 2, 4, 2)) @ [1, 1j]
    system = qm.System(4, 8, noise_power=0.1, wideband=wideband)
    [row] = qm.compare(["rzf"], h, system, true_channel=h + 0.3).rows
    delivered = qm.SpectralEfficiency(system)(h + 0.3, qm.RZF(system)(h).w).sum(-1)
    assert (row["samples"], row["delivered_sum_rate"]) == pytest.approx(
        (np.prod(shape), delivered.mean().item())
    )


def test_a_method_cannot_change_what_the_others_get(case):
    h, system = case

    def vandal(h, system):
        w = matched(h, system).clone()
        h.zero_(), system.dac_bits.fill_(1)
        system.noise_power, system.power_model.static = 1e-9, 100.0
        return w

    first, own, last = qm.compare({"before": matched, "vandal": vandal, "after": matched}, h, system).rows
    others = {"method": "", "milliseconds": 0}
    assert first | others == own | others == last | others


def test_floors_go_to_those_that_take_them_and_judge_all(case):
    h, system = case

    def aware(h, system, min_sum_rate):
        return qm.MinPower(system, min_sum_rate)(h).w

    def faint(h, system):
        return 0.01 * matched(h, system)

    found = qm.compare([qm.MaxEE(system), aware, "rzf", faint], h, system, min_sum_rate=3.0)
    assert column(found, "floor_given") == ["sum", "sum", "none", "none"]
    assert column(found, "floors_met") == column(found, "feasible") == [1, 1, 1, 0]
    own = qm.compare([qm.MaxEE(system, min_user_rate=50.0), "rzf"], h, system)
    assert (column(own, "floor_given"), column(own, "floors_met")) == (["user", "none"], [0, None])


def test_over_budget_shows_everywhere_and_labels_stay_text(case):
    label = r"<b>$\nonsense{$"
    found = qm.compare({"RZF": "rzf", label: lambda h, system: 10 * matched(h, system)}, *case)
    assert column(found, "within_budget") == [1, 0]
    assert f"{label} (over budget)" in str(found)
    assert "&lt;b&gt;" in found._repr_html_()
    assert "over budget" in found._repr_html_()
    figure = found.plot()
    assert figure.axes[0].get_yticklabels()[1].get_text() == f"{label} (over budget)"
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="nonsense"):
        found.plot(math=True).savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda h, system: h, "w must be"),
        (lambda h, system: None, "returned NoneType"),
        (lambda h, system: h.mH * torch.nan, "NaN"),
        (lambda h, system: h.mH.expand(3, -1, -1, -1), "other batch axes"),
        (lambda h, system: h.missing, "AttributeError"),
        (qm.Solver, "must override"),
        ("svd", "unknown method"),
        (3, "must be a name, a solver or a function"),
    ],
)
def test_a_faulty_method_is_named(case, method, cause):
    with pytest.raises(ValueError, match=f"method 'Mine': .*{cause}"):
        qm.compare({"Mine": method}, *case)


def test_other_slips_are_named(case):
    h, system = case
    for arguments, options, cause in [
        (([], h, system), {}, "methods is empty"),
        ((["rzf", qm.RZF], h, system), {}, "two methods are labelled"),
        ((["rzf"], h, system, h[:3]), {}, "true_channel has shape"),
        ((["rzf"], h, system), {"effort": "fast"}, "none of the methods takes"),
        ((["rzf"], h[:0], qm.System(4, 8)), {}, "no channel"),
    ]:
        with pytest.raises(ValueError, match=cause):
            qm.compare(*arguments, **options)


def test_the_picture_of_a_solution_holds_its_figures():
    h, system = qm.Scenario.site("macro", antennas=4, users=2, dac_bits="inf", subcarriers=3).sample(2)
    solution = qm.QRZF(system)(h)
    floors = solution.rates[1] * torch.tensor([0.5, 2])
    figure = qm.plot_solution(solution, system, 1, min_user_rate=floors)
    antennas, users, watts = (axes.containers[0] for axes in figure.axes)
    radiated = 12.5 * solution.w[1].abs().square().sum(-1).mean(0).numpy()
    np.testing.assert_allclose(antennas.datavalues, radiated, rtol=1e-5)
    assert [bool(bar.get_hatch()) for bar in users] == [False, True]
    expected = [550.23, 4 * 5.337, (3.5 * radiated**0.75 - radiated).sum(), radiated.sum()]
    np.testing.assert_allclose(watts.datavalues, expected, rtol=1e-4)
    assert "2 of 2 users served" in figure.get_suptitle()
    with pytest.raises(ValueError, match="not computed for this system"):
        qm.plot_solution(solution, system.replace(power_model=qm.PowerModel()))
