import shlex
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

from torch_qmimo.cli.main import main


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    """What it says of a file, and its commands."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        assert main(["inspect", name]) == 0
        said = capsys.readouterr().out
        return said, [shlex.split(line)[1:] for line in said.splitlines() if line.startswith("qmimo solve")]

    return run


def channels(*shape):
    return 1e-5 * np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("as_parts", [False, True])
@pytest.mark.parametrize(
    ("shape", "layout", "reading"),
    [
        (
            (2, 4, 1, 1, 16, 14, 72),
            "Sionna OFDM downlink",
            "28 samples, 72 subcarriers, 4 users, 16 antennas",
        ),
        ((1, 1, 64, 1, 4, 14, 56), "Sionna OFDM uplink", "14 samples, 56 subcarriers, 4 users, 64 antennas"),
        (
            (3, 1, 8, 4, 2, 1, 12),
            "Sionna OFDM uplink",
            "12 subcarriers, 4 users with 2 antennas each, 8 antennas",
        ),
        (
            (4, 2, 1, 16, 1, 24),
            "Sionna RT downlink",
            "24 subcarriers, 4 users with 2 antennas each, 16 antennas",
        ),
        ((100, 1, 1, 16, 1, 6), "Sionna RT downlink", "25 samples, 6 subcarriers, 4 users, 16 antennas"),
        ((1, 16, 100, 1, 1, 6), "Sionna RT uplink", "25 samples, 6 subcarriers, 4 users, 16 antennas"),
        ((6, 1, 32, 16), "DeepMIMO", "1 sample, 16 subcarriers, 4 users, 32 antennas"),
        ((8, 1, 8, 16, 3), "DeepMIMO over time", "6 samples, 16 subcarriers, 4 users, 8 antennas"),
        ((1, 32, 12, 40), "QuaDRiGa", "10 samples, 12 subcarriers, 4 users, 32 antennas"),
    ],
)
def test_known_layouts_are_named_and_their_first_command_reads_them(
    inspect, capsys, shape, layout, reading, as_parts
):
    h = channels(*shape)
    savemat("h.mat", {"H": np.stack([h.real, h.imag], -1) if as_parts else h})
    said, commands = inspect("h.mat")
    assert f"fits {layout}" in said
    assert reading in said
    assert ("--total-subcarriers" in said) == ("DeepMIMO" in layout)
    assert main([*commands[0], "--method", "mrt"]) == 0
    assert reading in capsys.readouterr().out


def test_delays_positions_flags_and_paths_without_delays_get_no_command(inspect):
    rng = np.random.default_rng(0)
    others = {"tau": rng.uniform(0, 1e-6, (2, 4, 1, 9)), "rx_pos": rng.normal(size=(2, 4, 3))}
    others |= {"a": channels(2, 4, 1, 1, 16, 9, 1), "arr_1": others["tau"]}
    np.savez("h.npz", h_freq=channels(2, 4, 1, 1, 16, 1, 12), **others)
    offered = [(command[3], command[5]) for command in inspect("h.npz")[1]]
    assert offered == [("h_freq", "bkknnbf"), ("a", "bkknntb")]
    for name, values in (others | {"x": rng.normal(size=(50, 3)), "los": np.eye(12)}).items():
        np.save(f"{name}.npy", values)
        said, commands = inspect(f"{name}.npy")
        assert (commands, said.splitlines()[-1]) == ([], "Nothing here looks like channels.")


@pytest.mark.parametrize(
    ("shape", "offered"),
    [
        ((7, 70), ["kn", "nk"]),
        ((500, 32), ["nk", "pn", "kn"]),
        ((141, 32, 8), ["bnk", "pnf", "bkn", "kan"]),
        ((4, 2, 8), ["bkn", "bnk", "kmn", "kkn", "kan", "akn"]),
        ((32, 4, 4, 32), ["bbkn", "bkmn", "bkkn", "bfkn", "bkan", "bakn"]),
        ((12, 8, 6, 32), ["bbkn", "bfkn", "bkan", "bakn"]),
        ((9, 9, 9, 9, 5), []),
    ],
)
def test_a_shape_that_says_little_gets_the_letters(inspect, shape, offered):
    np.save("positions.npy", channels(*shape))
    said, commands = inspect("positions.npy")
    assert "does not say which axis is which" in said
    assert "f  subcarriers" in said
    assert "Letters may repeat" in said
    assert [command[3] for command in commands] == offered


@pytest.mark.parametrize(
    ("shape", "axes", "reading"),
    [
        ((1, 100, 8, 36), "bbkn", "100 samples, 8 users, 36 antennas"),
        ((100, 1, 32, 4), "bknk", "100 samples, 4 users, 32 antennas"),
        ((2, 32, 4, 50), "knkb", "50 samples, 8 users, 32 antennas"),
    ],
)
def test_four_axes_get_narrowband_readings_and_flags_get_none(inspect, shape, axes, reading):
    savemat("h.mat", {"H": channels(*shape), "visible": np.arange(12.0).reshape(12, 1, 1) % 2})
    said, commands = inspect("h.mat")
    assert f"# {reading}\nqmimo solve h.mat --key H --axes {axes} " in said
    assert {command[3] for command in commands} == {"H"}


@pytest.mark.parametrize("shape", [(3, 20, 1, 8, 6), (20, 3, 1, 8, 6), (3, 20, 2, 8, 6)])
def test_deepmimos_scale_is_named_with_several_stations(inspect, capsys, shape):
    np.save("h.npy", channels(*shape))
    said, commands = inspect("h.npy")
    assert "27 dB" in said
    for command, antennas in zip(commands[:: shape[2]], (24, 8), strict=False):
        assert main([*command, "--method", "mrt"]) == 0
        printed = capsys.readouterr()
        assert f"{antennas} antennas" in printed.out
        assert "27 dB" in printed.err


def test_an_impulse_response_is_offered_only_as_one(inspect, capsys):
    delay = np.random.default_rng(0).uniform(0, 1e-6, (20, 12))
    savemat("h.mat", {"channel": {"coeff": channels(1, 32, 20, 12), "delay": delay}})
    _, commands = inspect("h.mat")
    assert [command[5] for command in commands] == ["kntp", "kntb"]
    assert main([*commands[0], "--method", "mrt"]) == 0
    assert "3 samples, 64 subcarriers, 4 users, 32 antennas" in capsys.readouterr().out


@pytest.mark.parametrize("sizes", [(8, 2, 2), (4, 4, 4)])
def test_a_cell_for_each_station_and_user_is_offered_with_the_users_antennas(inspect, sizes):
    cells = np.empty((3, 5), object)
    for station, user in np.ndindex(cells.shape):
        cells[station, user] = channels(2, sizes[station])
    savemat("h.mat", {"H": cells})
    said, commands = inspect("h.mat")
    assert "5 users with 2 antennas each, 12 antennas in 3 access points" in said
    assert main([*next(x for x in commands if "akmn" in x), "--method", "mrt"]) == 0


def test_a_layout_that_uneven_cells_contradict_is_not_named(inspect):
    cells = np.empty(3, object)
    cells[:] = [channels(antennas, 4, 5) for antennas in (8, 2, 2)]
    savemat("h.mat", {"H": cells})
    said, commands = inspect("h.mat")
    assert "QuaDRiGa" not in said
    assert "ankb" in commands[0]


def structs(*arrays):
    return np.array([(x,) for x in arrays], [("H", object)])


@pytest.mark.parametrize(
    ("variables", "key", "axes"),
    [
        ({"H": channels(32, 4, 12, 10)}, "h.mat", "nkfb"),
        ({"coeff": channels(4, 4, 64, 6)}, "h.mat", "kmnb"),
        ({"a": channels(40, 1, 16, 6), "tau": np.full((40, 6), 1e-7)}, "a", "pknt"),
        ({"a": channels(40, 2, 16, 6), "tau": np.full((40, 6), 1e-7)}, "a", "pknt"),
        ({"User": structs(*channels(3, 2, 16))}, "User.H", "kmn"),
        ({"User": structs(*channels(3, 16, 50))}, "User.H", "knb"),
        ({"h1": channels(16, 1), "h2": channels(16, 1), "hr": channels(3, 3)}, "h?", None),
        ({f"h{k}": channels(50, 16) for k in range(1, 5)}, "h*", "kbn"),
    ],
)
def test_customary_files_get_their_command(inspect, variables, key, axes):
    savemat("h.mat", variables)
    commands = [x for x in inspect("h.mat")[1] if key in x or axes is None]
    offered = [x[x.index("--axes") + 1] for x in commands]
    assert not (key == "User.H" and any(x[0] == "a" for x in offered))
    assert main([*commands[offered.index(axes) if axes else 0], "--method", "mrt"]) == 0


def test_windows_gets_double_quotes(inspect, monkeypatch):
    np.savez("my h.npz", h1=channels(8), h2=channels(8))
    monkeypatch.setattr("torch_qmimo.files.shell.sys", SimpleNamespace(platform="win32"))
    assert 'solve "my h.npz" --key "h*" --axes kn ' in inspect("my h.npz")[0]
