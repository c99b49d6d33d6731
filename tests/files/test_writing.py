import csv
import errno
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from torch_qmimo.files import load_channels, load_result
from torch_qmimo.files.atomic import atomic_path
from torch_qmimo.files.results import FORMAT_VERSION, check_destination, write_result
from torch_qmimo.files.tables import write_csv

FIXTURES = Path(__file__).parents[1] / "fixtures"
SUFFIXES = [".npz", ".mat", ".csv"]


def test_a_failed_write_leaves_the_earlier_file_and_no_litter(tmp_path):
    def fill_the_disk():
        with atomic_path(path) as temporary:
            temporary.write_text("half")
            raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out.txt"
    path.write_text("earlier")
    with pytest.raises(OSError, match=r"cannot write .*out\.txt: No space"):
        fill_the_disk()
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target.txt", tmp_path / "link.txt"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_csv_text_stays_text_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "new" / "t.csv", [{"name": "=1+1", "x": -2.5}, {"name": 'a,"b"\n', "@y": "-x"}])
    with (tmp_path / "new" / "t.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["name", "x", "'@y"], ["'=1+1", "-2.5", ""], ['a,"b"\n', "", "'-x"]]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_still_loads(version, suffix):
    result = load_result(FIXTURES / f"result_v{version}{suffix}")
    assert (result["format_version"], result["method"], result["batch_shape"]) == (version, "qrzf", (2, 2))
    assert_array_equal(result["dac_bits"], [3, 4, np.inf])
    assert_array_equal(result["skipped"], np.array([[False, True], [False, False]]), strict=True)
    assert result["rates"][1, 0, 1] == 0
    assert_allclose(result["rates"].sum(-1) / result["power"], result["energy_efficiency"])
    assert suffix == ".csv" or result["w"].shape == (2, 2, 3, 2)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("batch_shape", [(), (1,), (3,), (3, 1)])
def test_results_read_back_whatever_the_shape(tmp_path, suffix, batch_shape):
    stored = np.load(FIXTURES / "result_v1.npz")
    samples = int(np.prod(batch_shape))
    flat = {name: x.reshape(4, *x.shape[2:])[:samples] for name, x in stored.items() if x.ndim >= 2}
    flat |= {"w": flat["w"][..., :1], "rates": flat["rates"][..., :1]}
    settings = {
        "channel_file": "=données,1.mat",
        "snr_db": -5.0,
        "dac_bits": [3.0, 4.0, 5.0],
        "conjugate": True,
    }
    chunks = ({name: x[start : start + 2] for name, x in flat.items()} for start in range(0, samples, 2))
    write_result(tmp_path / f"r{suffix}", chunks, batch_shape, settings)

    result = load_result(tmp_path / f"r{suffix}")
    for name in flat.keys() - ({"w", "active"} if suffix == ".csv" else set()):
        assert_array_equal(result[name], flat[name].reshape(batch_shape + flat[name].shape[1:]), strict=True)
    for name, value in settings.items():
        assert_array_equal(result[name], value)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_stored_result_has_its_sleep_and_its_bound(suffix):
    result = load_result(FIXTURES / f"result_v4{suffix}")
    assert (result["sleep_period"], result["sleep_states"]) == (0.02, [[0.01, 0.005, 1e-4], [0.02, 0, 0]])
    assert_allclose(result["rates"], result["duty"][..., None] * result["sending_rates"])
    assert_allclose(result["power"], result["lower_bound"] * (1 + result["gap_percent"] / 100))
    assert_array_equal(result["sleep_state"][0], [0, 0])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_stored_result_has_its_access_points(suffix):
    result = load_result(FIXTURES / f"result_v3{suffix}")
    assert_array_equal(result["access_points"], [0, 1, 0])
    assert_array_equal(result["active_points"].all(-1), ~result["skipped"])
    usage = result["radiated_by_point"] / result["max_access_point_power"]
    assert_allclose(usage.max(-1)[~result["skipped"]], 1)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_stored_wideband_result_still_loads(suffix):
    result = load_result(FIXTURES / f"result_v2_wideband{suffix}")
    assert (result["wideband"], result["subcarriers"], result["axes"], result["seed"]) == (True, 5, "pnf", 1)
    assert sorted(result["positions"].flat) == [0, 1, 2, 3, 5, 6]
    assert_allclose(result["rates"].sum(-1) / result["power"], result["energy_efficiency"])
    assert suffix == ".csv" or (result["w"].shape, result["active"].shape) == ((3, 5, 4, 2), (3, 4))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_extras_and_settings_read_back(tmp_path, suffix):
    stored = np.load(FIXTURES / "result_v1.npz")
    chunk = {name: x.reshape(4, *x.shape[2:]) for name, x in stored.items() if x.ndim >= 2}
    chunk["w"] = chunk["w"][:, None, :, :1]
    extras = {
        "positions": np.arange(4).reshape(4, 1),
        "delivered_rates": chunk["rates"].astype("float32"),
        "delivered_feasible": chunk["feasible"],
    }
    settings = {"power_model": {"static": 1.5}, "names": ["a", "bc"], "grid": [[1, 2], [3]], "note": ""}
    given = settings | {"absent": None, "path": Path("=a.json"), "weights": np.array([0.5, 2])}
    write_result(tmp_path / f"r{suffix}", [chunk | extras], (4, 1), given)

    result = load_result(tmp_path / f"r{suffix}")
    for name, values in (extras | ({} if suffix == ".csv" else {"w": chunk["w"]})).items():
        assert_array_equal(result[name], values[:, None], strict=True)
    assert {name: result[name] for name in settings} == settings
    assert (result["path"], result["weights"].tolist(), "absent" in result) == ("=a.json", [0.5, 2], False)
    with pytest.raises(ValueError, match="cannot be called 'power'"):
        write_result(tmp_path / f"r{suffix}", [chunk], (4,), {"power": 1})


def test_what_is_not_a_whole_known_result_is_refused(tmp_path):
    stored = dict(np.load(FIXTURES / "result_v1.npz"))
    np.savez(tmp_path / "newer.npz", **stored | {"format_version": FORMAT_VERSION + 1})
    np.savez(tmp_path / "other.npz", w=stored["w"])
    (tmp_path / "cut.csv").write_text("\n".join((FIXTURES / "result_v1.csv").read_text().splitlines()[:-1]))
    for name, message in [("newer.npz", "upgrade"), ("other.npz", "not a result"), ("cut.csv", "missing")]:
        with pytest.raises(ValueError, match=message):
            load_result(tmp_path / name)
    with pytest.raises(ValueError, match="precoders and not channels"):
        load_channels(FIXTURES / "result_v1.npz", axes="bbnk")


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [("r.txt", 1, "must end in"), ("r.mat", 2**31, ".npz"), ("r.npz", 2**62, "free")],
)
def test_a_result_that_cannot_be_written_is_refused_first(tmp_path, name, size, message):
    with pytest.raises(ValueError, match=message):
        check_destination(tmp_path / "new" / name, size)


def test_a_mat_result_has_counts_as_doubles_and_gives_integers_back(tmp_path):
    old = load_result(FIXTURES / "result_v3.npz")
    chunk = {name: x.reshape(4, *x.shape[2:]) for name, x in old.items() if np.shape(x)[:2] == (2, 2)}
    settings = {"users": 2, "access_points": [0, 0, 1], "seed": 2**60 + 1}
    write_result(tmp_path / "r.mat", [chunk], (4,), settings)
    stored = loadmat(tmp_path / "r.mat")
    assert [name for name, x in stored.items() if np.asarray(x).dtype.kind == "i"] == ["seed"]
    result = load_result(tmp_path / "r.mat")
    for name, value in (
        settings | {"antennas_on": chunk["antennas_on"], "format_version": FORMAT_VERSION}
    ).items():
        assert_array_equal(result[name], value, strict=True)
