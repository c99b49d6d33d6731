"""What is not plainly a label is an error that names its cell, and labels that count give the order."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from torch_qmimo.experiments.vectors import load_vector
from torch_qmimo.files import open_channels

LIMIT, WEIGHT, POINTS = "max_access_point_power", "user_weights", "access_points"


@pytest.fixture
def load(tmp_path):
    def load(name, text):
        (tmp_path / "v.csv").write_text(text, "utf-8")
        return load_vector(name, tmp_path / "v.csv", "--flag")

    return load


@pytest.fixture
def sheet(tmp_path):
    def save(rows, formats=()):
        book = Workbook()
        for row in rows:
            book.active.append(row)
        for cell, shown in dict(formats).items():
            book.active[cell].number_format = shown
        book.save(tmp_path / "v.xlsx")
        return tmp_path / "v.xlsx"

    return save


def channels(path, axes="kn"):
    with open_channels(path, axes=axes) as file:
        return file.read(0, 1)[0]


GROUPED = [
    ("1 400,5", "200,25", "1 250,5"),
    ("1\u202f400,5", "200,25", "1\xa0250,5"),
    ("1.400,5", "200,25", "1.250,5"),
    ("1,400.5", "200.25", "1,250.5"),
    ("1'400.5", "200.25", "1'250.5"),
    ("1 400.5", "200.25", "1 250.5"),
]


@pytest.mark.parametrize("values", GROUPED)
@pytest.mark.parametrize("line", ["{};{}", "{}\t{}", "{}|{}", '{},"{}"', "{1};{0}"])
@pytest.mark.parametrize("names", [("North", "South", "East"), ("AP 1", "AP 2", "AP 3"), "123"])
def test_thousands_separators_are_read(load, values, line, names):
    lines = map(line.format, ("name", *names), ("limit (mW)", *values))
    assert load(LIMIT, "\n".join(lines)) == pytest.approx([1.4005, 0.20025, 1.2505])


@pytest.mark.parametrize(
    "values",
    [*GROUPED, ("1 400,5", "2 200,25"), ("1 400", "1 200"), ("1,400.5", "2,200.5"), ("1 400", "200")],
)
@pytest.mark.parametrize("line", ["{1}", "{},{}", "{} {}", "{1},{0}"])
def test_thousands_separators_that_may_be_delimiters_are_refused(load, values, line):
    with pytest.raises(ValueError, match=r"line|one row or column|no numbers"):
        load(LIMIT, "\n".join(map(line.format, ("name", "North", "South", "East"), ("limit (mW)", *values))))


@pytest.mark.parametrize(
    "text",
    [
        "limit\n23\n20\n(values in dBm)\n",
        "limit\n23\n20\n\n# all in dBm\n",
        "limit\n23\n# dBm\n20\n",
        "name;limit\nA;23\nB;20\nUnit: dBm\n",
        "North (dBm),23\nSouth (dBm),20\n",
        "chain;Pmax [dBm]\n1;23\n2;20\n",
        "RF port;Pmax [dBm]\n2;20\n1;23\n",
        "Pmax [dBm];RF port\n23;1\n20;2\n",
        "# dBm\n0.0e+00 2.3e+01\n1.0e+00 2.0e+01\n",
        "site,RF,dBm\nA,1,23\nB,2,20\n",
        "AP,dBm\nAP10,20\nAP9,23\n",
        "name,dBm\nAP10,20\nAP9,23\n",
        "dBm\nsector 2,20\nsector 1,23\n",
        "name,dBm\nRRH14,20\nRRH2,23\n",
        "name,cable,dBm\nNorth,C2,23\nSouth,C1,20\n",
        "day,dBm\n2024-03-02,23\n2024-03-01,20\n",
        "dBm\n1: 23\n2: 20 # south\n",
        "name,dBm,note\nA,23,-\nB,20,n/a\n",
        "id,dBm\n2,20\n1,23\n",
        "limits in dBm\nAP2,AP1\n20,23\n",
        "name,dBm,note\nA,23,new\nB,20,n/a\n",
    ],
)
def test_units_and_numbered_rows(load, text):
    assert load(LIMIT, text) == pytest.approx([10**-0.7, 0.1])


def test_one_numbered_row_is_one_value(load):
    assert load(LIMIT, "port;Pmax [dBm]\n1;20\n") == pytest.approx(0.1)
    assert load(LIMIT, "left;right\n1;20\n") == [1, 20]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        (LIMIT, "limit (W)\n23\n20\n(values in dBm)\n", "several units"),
        (LIMIT, "limit\n23\n20\n(values in dB)\n", "unknown here"),
        (LIMIT, "limit\n23\n20\nUnit: hp\n", "unknown here"),
        (LIMIT, "North (mW),200\nSouth (W),1\n", "several units"),
        (LIMIT, "North (mW),200\nSouth,1\n", "states a unit and 'South' none"),
        (LIMIT, "limit\n23\n20\n17dBm\n", "line 4, column 1: '17dBm'"),
        (LIMIT, "limit\n0.2\n100 mW\n0.1\n", "line 3: '100 mW'"),
        (LIMIT, "limit\n23\n20\n2 rows\n", "line 4: '2 rows'"),
        (LIMIT, "200 mW;1\n100 mW;1\n", "line 1, column 1: '200 mW'"),
        (LIMIT, "no,name,limit\n1,AP2,1\n2,AP1,2\n", "number the rows differently"),
        ("dac_bits", "dac_bits,adc_bits\n1,8\n2,8\n", "one row or column"),
        (LIMIT, "port,Pmax [dBm]\n1,\n2,\n", "line 2 has no value in column 2"),
        (LIMIT, "limit\n23\n20\n[dB]\n", "unknown here"),
        (LIMIT, "name;limit\nA;1_400,5\nB;1_200,25\n", "line 2: 'A;1_400'"),
        (LIMIT, "name,limit\nA,1\nB,2\n,3\n", "line 4 alone has no label"),
        (WEIGHT, "a,b,c\n0.5,lost,1.5\n", "column 2: 'lost'"),
        (WEIGHT, "A,B,Total\n1,2,3\n", "column 3 .'Total'."),
        *[
            (POINTS, "antenna,access point\n" + "\n".join(np.roll([f"{bad},1", "2,0", "3,1"], at)), cause)
            for at in range(3)
            for bad, cause in (
                ("", "no value in column 1"),
                ("inf", "'inf'"),
                ("nan", "'nan'"),
                ("x", "'x' is not a number"),
            )
        ],
        (POINTS, "antenna,access point\nleft,0\n,1\nright,1\n", "cell 2 is empty"),
        (POINTS, "antenna,access point\n1,0\n2,1\n3,\n", "line 4 has no value in column 2"),
    ],
)
def test_a_doubtful_value_is_named(load, name, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(name, text)


@pytest.mark.parametrize("header", ["weight (%)", "weight"])
def test_a_percentage_is_what_its_cell_shows(sheet, header):
    for values, shown in (((0.6, 0.4), "0.0%"), ((60, 40), '0"%"')):
        path = sheet([[header], *zip(values)], {"A2": shown, "A3": shown})
        assert load_vector(WEIGHT, path, "") == [0.6, 0.4]
    with pytest.raises(ValueError, match="A2 is formatted as a percentage"):
        load_vector(WEIGHT, sheet([[header], ["0.6"]], {"A2": "0%"}), "")
    with pytest.raises(ValueError, match="only some of its cells"):
        load_vector(WEIGHT, sheet([[header], [0.6], [40]], {"A2": "0%"}), "")


@pytest.mark.parametrize("spoiled", ["#REF!", "#N/A", "#NV", "#¡REF!", "Err:502", "n/a", "-", "1∠30°"])
@pytest.mark.parametrize("at", range(3))
@pytest.mark.parametrize("header", [[], [["a", "b", "c"]]])
def test_a_spoiled_column_is_no_label(sheet, spoiled, at, header):
    rows = [np.roll([spoiled, f"{k}+2i", "3-1i"], at).tolist() for k in range(2)]
    with pytest.raises(ValueError, match=f"column {at + 1}"):
        channels(sheet(header + rows))


@pytest.mark.parametrize(
    ("header", "last"),
    [
        ("a b Total", "3i"),
        ("a b row_sum", "3i"),
        ("h1 h2 Yhteensä", "3i"),
        ("h1 h2 h3", "lost"),
        ("h1 h2 h3", None),
    ],
)
def test_the_header_shows_a_column_too_many_or_too_few(sheet, header, last):
    with pytest.raises(ValueError, match="column 3"):
        channels(sheet([header.split(), ["1i", "2i", last], ["2i", "1i", last]]))


def test_channels_follow_their_labels_both_ways(sheet):
    rows = [["name", "ant2", "ant1"], ["UE\n10", "4i", "3i"], ["UE2", "2i", "1i"]]
    assert_array_equal(channels(sheet(rows)), [[1j, 2j], [3j, 4j]])
