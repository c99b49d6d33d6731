import pytest

from torch_qmimo.experiments.studies.study import load_study

REFUSED = {
    "reads only 1": {"format_version": 2},
    "did you mean 'samples'": {"sample": 3},
    "samples must be a whole number of at least 1": {"samples": 0},
    "seed must be": {"seed": -1},
    "did you mean 'antennas'": {"scenario": {"antenas": 4}},
    "max_power_dbm must be a number": {"scenario": {"max_power_dbm": "loud"}},
    "cannot be built": {"scenario": {"max_power_dbm": 1e9}},
    "20,000 antennas are too many": {"scenario": {"antennas": 20_000}},
    "2,000 users are too many": {"sweep": {"users": [2, 2000]}},
    "methods is empty": {"methods": []},
    "unknown method": {"methods": ["svd"]},
    "two methods are labelled": {"methods": ["rzf", "rzf"]},
    "printable": {"methods": [{"method": "rzf", "label": "a\x1b[2J"}]},
    "cannot take the options": {"methods": [{"method": "rzf", "options": {"rho": 1}}]},
    "must name an earlier method": {"methods": [{"method": "max-ee", "match_sum_rate": "rzf"}, "rzf"]},
    "only qgpi-eem": {"measure": "convergence"},
    "simulation is not among": {"simulation": {"symbols": 200}},
    "whole number from 1 to 16": {"measure": "simulation", "sweep": {"dac_bits": [2, 2.5]}},
    "dac_bits must be at least 1": {"sweep": {"dac_bits": [4, 0]}},
    "repeats a value": {"sweep": {"dac_bits": [4, 4]}},
    "zf is not among": {"sweep": {"zf.normalization": ["matrix"]}},
    "both set users": {"sweep": {"users": [1], "load": {"high": {"users": 3}}}},
    "column of the results": {"sweep": {"power": {"low": {"max_power_dbm": 0}}}},
    "did you mean 'power_model.mixer'": {"scenario": {"power_model": {"mixers": 1}}},
    "unknown site": {"sweep": {"site": ["macro", "pico"]}},
    "none of the methods takes the option rho": {"options": {"rho": 1}},
    "min_sum_rate must be finite and not negative": {"options": {"min_sum_rate": -1}},
    "no module absent": {"methods": ["absent:Solver"]},
    "must read module:Name": {"methods": ["../mine.py:Solver"]},
    "needs channel_error_db": {"plot": {"y": "delivered_sum_rate"}},
    "needs a floor": {"plot": {"y": "floors_met"}},
    "unknown rate_unit": {"rate_unit": "baud"},
    "unknown plot.y": {"plot": {"y": "mu"}},
    "unknown plot.x": {"sweep": {"users": [1]}, "plot": {"x": "antennas"}},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_slip_is_named_before_anything_is_written(qmimo, write_study, tmp_path, capsys, cause):
    assert qmimo("sweep", write_study(**REFUSED[cause]), "--out", tmp_path / "out") == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "must be a mapping"),
        (b"a: [1", "not valid YAML"),
        (b"\x80\x04\x95", "not valid YAML"),
        (b"a: !!python/tuple [1]", "not valid YAML"),
        (b"seed: 1\nseed: 2", "'seed' is given twice"),
    ],
)
def test_malformed_files(tmp_path, text, cause):
    (tmp_path / "study.yaml").write_bytes(text)
    with pytest.raises(ValueError, match=cause):
        load_study(tmp_path / "study.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("space", [" ", "\N{NO-BREAK SPACE}"])
def test_a_study_as_an_editor_saves_it(tmp_path, caplog, encoding, space):
    text = "format_version: 1\r\ntitle: Zürich, ±30°\r\nmethods: [rzf, zf]\r\nscenario:\r\n  users: 2\xad\r\n"
    (tmp_path / "study.yaml").write_bytes(text.replace(" ", space).encode(encoding))
    study = load_study(tmp_path / "study.yaml")
    assert (study.title, study.points[0].source.scenario.users) == ("Zürich, ±30°", 2)
    assert ("read as Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_axes_reach_the_scenario_and_the_solver_options(tmp_path):
    (tmp_path / "study.yaml").write_text(
        "format_version: 1\nmethods: [qgpi-eem, rzf]\n"
        "sweep: {qgpi-eem.rho: [1e-8, 1.0e0], size: {small: {antennas: 4}, large: {antennas: 6}}}"
    )
    points = load_study(tmp_path / "study.yaml").points
    assert [(x.entries[0].options, x.entries[1].options, x.source.scenario.antennas) for x in points] == [
        ({"rho": rho}, {}, antennas) for rho in (1e-8, 1.0) for antennas in (4, 6)
    ]


def test_a_quoted_format_version_opens(qmimo, write_study, tmp_path, figures):
    assert qmimo("sweep", write_study(format_version="1"), "--out", tmp_path / "out") == 0
