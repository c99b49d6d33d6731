"""A user's own solver and power formula."""

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from scripts.references.dense_model import dense_models
from tests.support import draw


class Matched(qm.Solver):
    def precode(self, h, system):
        return 0.5 * h.mH / torch.linalg.matrix_norm(h, keepdim=True)


def test_a_subclass_is_scored_under_the_system_of_the_call():
    fields = {"channel_error_db": 10, "power_model": {"amplifier_exponent": 0.7}}
    h, system = draw(2, antennas=4, users=2, subcarriers=3, **fields)
    found = Matched(qm.System(1, 1))(h, system=system)
    for model, w, rates, watts in zip(
        dense_models(h, system), found.w, found.rates, found.power, strict=True
    ):
        u = model.through_dacs(w)
        np.testing.assert_allclose([*rates, watts], [*model.rates(u), model.watts(u)], rtol=1e-7)
    assert found.feasible.all()


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("wideband", {"subcarriers": 2}),
        ("channel_error", {"channel_error_db": 10}),
        ("quantizer", {"quantizer": "uniform"}),
        ("max_antenna_power", {"max_antenna_power": 1.0}),
        ("amplifier_exponent", {"power_model": {"amplifier_exponent": 0.7}}),
    ],
)
def test_a_refused_field_is_named(name, fields):
    picky = type("Picky", (Matched,), {"refuses": (name,)})
    h, system = draw(1, antennas=4, users=2)
    assert picky(system)(h).feasible.all()
    h, system = draw(1, antennas=4, users=2, **fields)
    with pytest.raises(ValueError, match=f"Picky cannot honour the system's {name}"):
        picky(system)(h)


@pytest.mark.parametrize(
    ("precode", "message"),
    [(lambda h: h, "w must"), (lambda h: h.mH * torch.nan, "w .*NaN"), (lambda h: None, "w must")],
)
def test_a_bad_precoder_is_named(precode, message):
    h, system = draw(1, antennas=4, users=2)
    with pytest.raises((ValueError, TypeError), match=message):
        type("Bad", (qm.Solver,), {"precode": lambda self, h, system: precode(h)})(system)(h)


@pytest.mark.parametrize(
    "formula",
    [
        lambda bits: -bits,
        lambda bits: bits * torch.nan,
        lambda bits: bits * torch.inf,
        lambda bits: bits[..., :3],
        lambda bits: bits.expand(5, 2, 4),
    ],
    ids=["negative", "NaN", "infinite", "too few", "too many axes"],
)
@pytest.mark.parametrize("solver", [qm.QRZF, qm.MaxEE])
def test_bad_watts_from_a_users_formula_are_named(solver, formula):
    h, system = draw(2, antennas=4, users=2)
    model = type("Mine", (qm.PowerModel,), {"antenna_power": lambda self, bits: formula(bits)})()
    with pytest.raises(ValueError, match=r"Mine\.antenna_power"):
        solver(system.replace(power_model=model))(h)


@pytest.mark.parametrize("refuses", [("widebnad",), "widebnad", ("wideband", "gap_db")])
def test_a_misspelt_refusal_is_an_error(refuses):
    h, system = draw(1, antennas=4, users=2)
    with pytest.raises(ValueError, match=r"Picky.refuses names '(widebnad|gap_db)'.*wideband"):
        type("Picky", (Matched,), {"refuses": refuses})(system)(h)
