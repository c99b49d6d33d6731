import gzip
from zipfile import ZipFile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook

from tests.support import FIXTURES
from torch_qmimo.files import open_channels
from torch_qmimo.files.formats import read_contents

OCTAVE = FIXTURES / "octave_workspace.txt"
MATRIX = np.array([[1 + 2j, 3], [-0.5j, np.nan]])


def read(path, **options):
    with open_channels(path, **options) as file:
        return file.read(0, file.num_samples)


@pytest.mark.parametrize(
    ("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")]
)
def test_a_workspace_saved_by_octave(tmp_path, newline, encoding):
    (tmp_path / "h.mat").write_text(OCTAVE.read_text(), encoding, newline=newline)
    contents = read_contents(tmp_path / "h.mat")
    expected = {
        "H": (np.arange(1, 13) + 1j * np.arange(12, 0, -1) / 8).reshape(2, 3, 2, order="F"),
        "single_H": MATRIX.astype("complex64"),
        "bits": [[1.0, 2], [3, 4]],
        "ramp": [0.1 * np.arange(4)],
        "cells{1}": MATRIX,
        "cells{2}": [[1, 2, 3], [4, np.nan, np.inf]],
        "cells{4}{1}": [[1.0]],
        "link.coeff": MATRIX,
        "link.inner.x": [[1 + 2j]],
        "runs.H": [MATRIX, 2 * MATRIX],
        "runs(1).H": MATRIX,
        "runs(2).H": 2 * MATRIX,
        "shared": [[1.0, 2]],
    }
    assert contents.arrays.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(contents.arrays[name].read_all(), values, strict=True)
    assert contents.unreadable.keys() == {"words", "handle"}
    assert_array_equal(read(tmp_path / "h.mat", key="H", axes="knb"), expected["H"].transpose(2, 0, 1))


@pytest.mark.parametrize("cut_after", [" (3,1.25)\n", " (12,0.12", "# length: 3\n"])
def test_a_truncated_octave_file(tmp_path, cut_after):
    (tmp_path / "h.mat").write_text("".join(OCTAVE.read_text().partition(cut_after)[:2]))
    with pytest.raises(ValueError, match="truncated"):
        read_contents(tmp_path / "h.mat")


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "h.xlsx")
        return tmp_path / "h.xlsx"

    return save


def test_sheets_are_read_as_tables(workbook, h):
    entries = [[None, b, f"UE {k}", n, z.real, z.imag] for (b, k, n), z in np.ndenumerate(h)]
    table = [["Hall B"], [], [None, "sample", "user", "antenna", "re", "im"], *entries]
    assert_allclose(read(workbook(notes=[["Measured on Monday"]], data=table)), h, rtol=1e-14)
    as_text = [[f"{z.real}{z.imag:+}i" for z in row] for row in h[0]]
    assert_array_equal(read(workbook(H=as_text, W=as_text[:2]), key="H")[0], h[0])
    assert_allclose(read(workbook(real=h[0].real.tolist(), imag=h[0].imag.tolist()))[0], h[0], rtol=1e-14)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"H": [["re", "im"], [1.5, 2], [3, None], [5, 6]]}, "line 3 has no value in column 2"),
        ({"H": [["re", "im"], [1.5, 2], [3, "#DIV/0!"]]}, "line 3, column 2"),
        ({"H": [["1+2i", "=A1"], ["3+4i", "=A2"]]}, "formula in H!B1 has no stored result"),
        ({"H": [["1i", "2i"], ["1i"]], "W": [["1i", "2i"]]}, "--key.*'H' holds no usable table"),
        ({"H": [[1.5, 2], [3, 4]]}, "--parts"),
    ],
)
def test_doubtful_sheets_name_their_cause(workbook, sheets, message):
    with pytest.raises(ValueError, match=message):
        read(workbook(**sheets), axes="kn")


def test_octaves_hdf5_has_the_axes_and_names_that_octave_shows():
    contents = read_contents(FIXTURES / "octave_workspace.h5")
    matrix = np.array([[1 + 2j, 3, 4], [-0.5j, 5, 6]])
    expected = {
        "H": (np.arange(1, 25) + 1j * np.arange(24, 0, -1) / 8).reshape(2, 3, 4, order="F"),
        "bits": np.array([[1, 2, 3]], "int8"),
        "C": np.arange(1, 7).reshape(3, 2, 1, 1) * matrix,
        "C{2}": 3 * matrix,
        "link.inner.x": 7.0,
        "runs.H": [matrix, 2 * matrix],
        "ramp": [[1.0, 2, 3, 4]],
    }
    with contents.resources:
        for name, values in expected.items():
            assert_array_equal(contents.arrays[name].read_all(), values, strict=True)
    assert contents.unreadable.keys() == {"words", "nothing"}


def test_hdf5s_array_type_is_one_more_axis(tmp_path, h):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", h.shape, np.dtype((float, 2)))[...] = np.stack([h.real, h.imag], -1)
    assert_array_equal(read(tmp_path / "h.h5", axes="bknc"), h)


def test_octaves_ascii_is_text_and_its_zip_is_named(tmp_path):
    (path := tmp_path / "h.mat").write_text(" 1.5e+00 -2.0e+00 3.0e+00 4.0e+00\n")
    assert_array_equal(read(path, axes="kn", parts="interleaved"), [[[1.5 - 2j, 3 + 4j]]])
    path.write_bytes(gzip.compress(OCTAVE.read_bytes()))
    with pytest.raises(ValueError, match=r"gzip.*save -zip"):
        read(path)


def test_strict_open_xml_is_named(tmp_path):
    with ZipFile(tmp_path / "h.xlsx", "w") as archive:
        archive.writestr(
            "xl/workbook.xml", '<workbook xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main"/>'
        )
    with pytest.raises(ValueError, match="Strict Open XML"):
        read(tmp_path / "h.xlsx")
