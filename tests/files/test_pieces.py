"""Patterns in the key, and which delays go with which gains."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from tests.files.test_impulse_responses import BAND, draw, turns
from torch_qmimo.cli.main import main
from torch_qmimo.files import load_channels, open_channels


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_matches_are_stacked_in_natural_order():
    h = draw((11, 5, 16), 1)[0]
    pieces = {f"h{k + 1}": h[k] for k in reversed(range(11))}
    np.savez("h.npz", **pieces, G=h[0])
    assert_array_equal(load_channels("h.npz", key="h*", axes="kbn"), h.swapaxes(0, 1))
    with open_channels("h.npz", key="h1?", axes="kbn") as file:
        assert_array_equal(load_channels("h.npz", **file.settings()), h[9:].swapaxes(0, 1))
    with pytest.raises(ValueError, match=r"several arrays.*'h\*' stacks"):
        load_channels("h.npz")


@pytest.mark.parametrize(
    ("others", "key", "cause"),
    [
        ({}, "g*", "matches none"),
        ({"hbar": np.ones(3)}, "h*", r"do not stack: h1 .*hbar \(3 float64\)"),
        ({"h3": "lost"}, "h?", "also matches 'h3'"),
        ({x: np.ones((2, 4)) for x in ("a1", "a2", "b1", "b3")}, "a*,b*", "numbered differently"),
        ({x: np.ones((2, 4)) for x in ("u1_re", "u1_im", "u2_re")}, "u*", "do not pair up"),
        ({x: np.ones((2, 4)) for x in ("u1_re", "u1_im")}, "u*_re", "one part of a complex array"),
    ],
)
def test_a_pattern_drops_nothing(others, key, cause):
    np.savez("h.npz", h1=np.full((2, 4), 1j), h2=np.full((2, 4), 2j), **others)
    with pytest.raises(ValueError, match=cause):
        load_channels("h.npz", key=key, axes="kbn")


@pytest.fixture
def links():
    """Gains and delays `[M, N, paths]`, and their band `[S, K, M, N]`."""
    drawn = [draw((2, 8, paths), (paths,), seed=paths) for paths in (5, 1, 8)]
    drawn = [(gains, delays + 1e-9 * abs(gains)) for gains, delays in drawn]
    return drawn, np.stack([np.einsum("mnt,mntf->fmn", g, turns(d)) for g, d in drawn], 1)


def test_quadrigas_links_have_their_own_paths_and_delays(links):
    variables = {}
    for i, (gains, delays) in enumerate(links[0], 9):
        own = {"Coeffs": gains.squeeze(), "Delays": delays.squeeze(), "IndividualDelays": 1}
        variables |= {f"channel_{i:05}_{name}": x for name, x in own.items()}
    savemat("h.mat", variables)
    assert_allclose(load_channels("h.mat", key="channel_*_Coeffs", axes="kmnt", **BAND), links[1])
    with pytest.raises(ValueError, match="is an impulse response"):
        load_channels("h.mat", key="channel_*_Coeffs", axes="kmnf")
    del variables["channel_00009_Delays"]
    savemat("h.mat", variables)
    with pytest.raises(ValueError, match="delay or tau that fits 'channel_00009_Coeffs'"):
        load_channels("h.mat", key="channel_*_Coeffs", axes="kmnt", **BAND)


def test_links_in_groups_with_split_parts(links, capsys):
    with h5py.File("h.h5", "w") as file:
        for i, (gains, delays) in enumerate(links[0], 1):
            for name, values in {"coeff_re": gains.real, "coeff_im": gains.imag, "delay": delays}.items():
                file[f"channel_{i}/{name}"] = values.T
    for key in ("channel_*/coeff", "*/coeff_*", "*_re,*_im"):
        assert_allclose(load_channels("h.h5", key=key, axes="ktnm", **BAND), links[1])
    assert_allclose(load_channels("h.h5", key="channel_3/coeff", axes="tnm", **BAND), links[1][:, 2:])
    assert main(["inspect", "h.h5"]) == 0
    assert "--key 'channel_*/coeff' --axes ktnm --bandwidth" in capsys.readouterr().out


@pytest.mark.parametrize(("gains", "delays", "own"), [((8, 4, 8, 6), (8, 6), 0), ((5, 4, 4, 6), (4, 6), 1)])
def test_delays_that_fit_two_axes_must_say_which(gains, delays, own):
    a, tau = draw(gains, delays)
    np.savez("h.npz", a=a, tau=tau)
    tau = np.expand_dims(tau, [axis for axis in range(3) if axis != own])
    with pytest.raises(ValueError, match=f"Which axes.*{'x'.join(map(str, tau.shape))}"):
        load_channels("h.npz", axes="bknt", **BAND)
    np.savez("h.npz", a=a, tau=tau)
    expected = (a[..., None] * turns(tau)).sum(3).transpose(0, 3, 1, 2)
    assert_allclose(load_channels("h.npz", axes="bknt", **BAND), expected)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("tau_msec", 1e-3), ("delayMicroseconds", 1e-6), ("tau_µs", 1e-6), ("tau_ps", 1e-12), ("tau_dl", 1)],
)
def test_the_delays_name_gives_their_unit(name, unit):
    a, tau = draw((2, 8, 5), 5)
    np.savez("h.npz", a=a, **{name: tau / unit})
    assert_allclose(load_channels("h.npz", axes="knt", **BAND), np.einsum("knt,tf->fkn", a, turns(tau)))
    np.savez("h.npz", a=a, tau_scaled=tau * 1e3)
    with pytest.raises(ValueError, match="end the name in their unit"):
        load_channels("h.npz", axes="knt", **BAND)
