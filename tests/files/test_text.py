import cmath
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_qmimo.files import open_channels
from torch_qmimo.files.formats import read_contents
from torch_qmimo.files.vectors import read_vector

TABLE = np.array([[1 + 2j, -0.5j], [3.5, -1 - 1j]])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "h.csv").write_bytes(text.encode(encoding))
        with open_channels(tmp_path / "h.csv", **options) as file:
            return file.read(0, file.num_samples).reshape(*file.batch_shape, file.users, file.antennas)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5i\n3.5,-1-i",
        " (1.0e+00+2.0e+00j)  (0.0e+00+-5.0e-01j)\n (3.5+0j)  (-1-1j)\n",
        "   1.0 + 2.0i   0.0 - 0.5i\n   3.5 + 0.0i  -1.0 - 1.0i\n",
        "sep=;\r\n1+2i;-0,5i;\r\n;;\r\n3,5+0i;\u22121\u22121i;\r\n",
        '"1+2i","-0,5i"\r"3,5+0i","-1-1i"\r',
        ",0,1\n0,(1+2j),-0.5j\n1,(3.5+0j),(-1-1j)\n",
        "0,1\n(1+2j),-0.5j\n(3.5+0j),(-1-1j)\n",
        '"V1" "V2"\n"1" 1+2i 0-0.5i\n"2" 3.5+0i -1-1i\n',
        "Run 7, hall B\n\nID,re_a,re_b,im_b,im_a,Note\nE09,1,0,-0.5,2,ok\nD1,3.5,-1,-1,0,\n",
        "id\tI2\tQ2\tI1\tQ1\n17\t0\t-0.5\t1\t2\n4\t-1\t-1\t3.5\t0\nEnd of report\n",
        "# measured\n# re im re im\n1 2 0 -0.5\n3.5 0 -1 -1\n",
        "re1,im1,re2,im2\n(V),(V),(V),(V)\n1,2,0,-0.5\n3.5,0,-1,-1\n",
    ],
)
def test_spellings_of_one_table(read, text):
    assert_array_equal(read(text, axes="kn"), TABLE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert_array_equal(read("Größe\n1+2i;-0,5i\n3,5;-1-1i\n", encoding, axes="kn"), TABLE)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"ID,phi_P1,ampl_P1\nD09,{np.pi / 2},10\n", {}),
        ("Magnitude (dB),Phase (°)\n20,90\n", {}),
        ("mag,phase\ndB,deg\n20,90\n", {}),
        ("amp,phase\n10,90\n", {"polar": "deg"}),
        ("10,90\n", {"polar": "deg", "parts": "interleaved"}),
    ],
)
def test_amplitude_and_phase(read, text, options):
    assert_allclose(read(text, axes="nk", **options), [[10j]])


def test_labelled_rows_need_no_axes(read, h):
    entries = [f"{n + 1},{z.imag},{b},UE{k},{z.real}" for (b, k, n), z in np.ndenumerate(h)]
    assert_array_equal(read("\n".join(["antenna,imag,sample,User ID,real", *entries])), h)
    assert_array_equal(read("\n".join(["antenna,imag,sample,user,real", *entries]), axes="bkn"), h)
    rows = [f"{n}," + ",".join(map(str, h[0, :, n])) for n in reversed(range(4))]
    assert_array_equal(read("\n".join(["antenna,a,b,c", *rows])), h[0])


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("delimiter", [",", ", ", ";", " ; ", "\t", "|"])
@pytest.mark.parametrize("label", ["Ant {}", "Ant{}", "RF chain 1{}", "{}0 left", "#{}", "Panel 2 port {}"])
@pytest.mark.parametrize("order", [1, -1])
def test_digits_in_labels_are_never_values(tmp_path, read, header, delimiter, label, order):
    def table(names, values):
        rows = [names] * header + [(label.format(i), value) for i, value in enumerate(values, 1)]
        return "".join(delimiter.join(row[::order]) + "\n" for row in rows)

    (tmp_path / "bits.csv").write_text(table(("antenna", "dac_bits"), "448"))
    assert read_vector(tmp_path / "bits.csv", "dac_bits") == [4, 4, 8]
    assert_array_equal(read(table(("name", "h"), ["1+2j", "3+1j"]), axes="nk"), [[1 + 2j, 3 + 1j]])


@pytest.mark.parametrize(
    "text",
    [
        "name h\nA 1,5+2i\nB 2,5+1i\n",
        "A 1,5+2,0i\nB 2,5+1,0i\n",
        "Ant 1;1,5+2i\nAnt 2;2,5+1i\n",
        "Room 1,22\t1,5+2i\nRoom 1,23\t2,5+1i\n",
        'Ant 1,"1,5+2i"\nAnt 2,"2,5+1i"\n',
        "name,h\nleft 1,1.5+2i\nright 1,2.5+1i\n",
    ],
)
def test_decimal_marks_beside_labels(read, text):
    assert_array_equal(read(text, axes="nk"), [[1.5 + 2j, 2.5 + 1j]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0+1j,1,-1\n1,-1,0-1j,0+1j\n", [[1, 1j, 1, -1], [1, -1, -1j, 1j]]),
        ("1,0.6+0.8j,1j\n1,0.8-0.6j,-1j\n", [[1, 0.6 + 0.8j, 1j], [1, 0.8 - 0.6j, -1j]]),
        ("2j;0,5;1\n3;-1,5;1j\n", [[2j, 0.5, 1], [3, -1.5, 1j]]),
    ],
)
def test_a_real_column_of_a_complex_matrix(read, text, expected):
    assert_array_equal(read(text, axes="kn"), expected)


def test_a_count_that_could_be_channels_gets_a_warning(tmp_path):
    (tmp_path / "h.csv").write_text("1,1j,1\n2,-1,1j\n")
    assert "column 1 is taken as an index" in open_channels(tmp_path / "h.csv", axes="kn").warnings[0]


def test_equal_blocks_get_a_warning(tmp_path):
    (tmp_path / "h.txt").write_text("1j 2j\n3j 4j\n# next\n1j 2j\n3j 4j\n")
    assert "2 blocks of 2 rows" in open_channels(tmp_path / "h.txt", axes="nk").warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3,4\n5,6,7,8.5\n", "--parts"),
        ("1+2i,3+4i\n5+6i\n1i,2i\n", "line 2 has no value in column 2"),
        ("1+2i,3+4i\n1i,2i\n5+6i", "line 3 has no value in column 2"),
        ("1+2i,3+4i\n1+2i,3+4i\n1+2i,3", "cut off"),
        ("n/a,3+4i\n1i,2i\n3i,4i\n", "line 1, column 1: 'n/a'"),
        ("1i\n2i\nNA\n", "line 3, column 1"),
        ("re,im\n1,2\n#N/A,4\n5,6\n", "line 3, column 1"),
        ("re,im\n1,2\n(3.5),4\n5,6\n", "line 3, column 1"),
        ("re,im\n1,2\n3,4\n5,6,7\n", "line 4"),
        ("0.5 V,1i\n0.7 V,2i\n", "neither all numbers nor all labels"),
        ("ID,re,im\nA,1,2\nB,3,4\nTotal,4,6\n", "line 4 is a 'Total' row"),
        ("re,im,freq\n1,2,3.5\n", "column 3 .'freq'."),
        ("2.4,1+2i\n2.5,3+4i\n", "column 1 is real among complex"),
        ("2400,1+2i,1\n2500,-1,1i\n", "column 1 is real among complex"),
        ("0.1,1+2i,1\n0.2,-1,1i\n0.3,1,1\n", "column 1 is real among complex"),
        ("1,5+2i\n3,5\n", "column 1 is real among complex"),
        ("UE 7 1+2i\nUE 3 3+4i\n", "column 2 is real among complex"),
        ("A 1,5+2i\nB 2,5+1i\n", "may end a label or mark decimals"),
        ("Ant 1,1+2i\nAnt 2,\nAnt 3,3+1i\n", "line 2 has no value"),
        ("name,h\nAnt 1,\nAnt 2,1i\nAnt 3,3+1i\n", "line 2 has no value"),
        ("name,h\nAnt 1,1i\nAnt 2,2i\nAnt 3,broken\n", "line 4, column 2"),
        ("amp,phase\n1,90\n", "--polar deg"),
        ("re;im\n1,5;2.5\n", "different decimal marks"),
        ("re\tim\n1,234\t12\n", "decimals or thousands"),
        ("1.5 +2i 3 -4i\n", "one number or two"),
        ("user,antenna,re,im\n0,0,1,2\n0,1,1,2\n1,0,1,2\n", "do not fill 2x2"),
        ("user,a,b\n0,1i,2i\n1,3i,4i\n", "labels the axes as kn"),
    ],
)
def test_doubtful_text_names_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, axes="nk")


def random_table(rng):
    """Values, and their cells in a random dialect: (values, lines above, rows of cells, delimiter)."""
    shape = rng.randint(2, 6), rng.randint(1, 4)
    scale = 10 ** rng.randint(-8, 2)
    values = np.array([complex(rng.gauss(), rng.gauss()) * scale for _ in range(np.prod(shape))]).reshape(
        shape
    )
    delimiter = rng.choice(",;\t |")
    names, spell = rng.choice(
        [
            (["h"], lambda z: [f"{z.real}{z.imag:+}i"]),
            (["h"], lambda z: [f"({z.real:.16E}{z.imag:+.16E}j)"]),
            (["re", "im"], lambda z: [str(z.real), str(z.imag)]),
            (["Imag", "Real"], lambda z: [str(z.imag), str(z.real)]),
            (["mag", "phase_deg"], lambda z: [str(abs(z)), str(cmath.phase(z) * 180 / np.pi)]),
        ]
    )
    mark = "." if delimiter == "," else rng.choice(".,")
    rows = [[cell.replace(".", mark) for z in map(complex, row) for cell in spell(z)] for row in values]
    header = [f"{name}_{i}" for i in range(shape[1]) for name in names]
    if label := rng.choice([None, "{}", "E{:02}", *["Ant {}", "row 12 seat 1{}"] * (delimiter != " ")]):
        header, rows = ["ID", *header], [[label.format(i), *row] for i, row in enumerate(rows)]
    above = rng.choice([[], ["Channel sounding, hall 3"], ["# exported 2024-05-01", ""]])
    if len(names) == 2 or rng.random() < 0.5:
        above = [*above, delimiter.join(header)]
    return values, above, rows, delimiter


def render(rng, above, rows, delimiter):
    quote = rng.choice(["{}", "{}", '"{}"'])
    lines = [delimiter.join(map(quote.format, row)) for row in rows]
    lines.insert(rng.randint(0, len(lines)), "")
    text = rng.choice(["\n", "\r\n", "\r"]).join([*above, *lines])
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def parse(path, data):
    """Bypasses the wrapper that would report a crash of the parser as a damaged file."""
    path.write_bytes(data)
    return read_contents(path).arrays["table"].read_all()


def test_fuzz_any_dialect_reads_back(tmp_path):
    for seed in range(400):
        rng = random.Random(seed)
        values, *layout = random_table(rng)
        data = render(rng, *layout)
        assert_allclose(parse(tmp_path / "h.csv", data), values, rtol=1e-12, err_msg=repr(data))


def test_fuzz_a_spoiled_value_is_never_dropped_silently(tmp_path):
    for seed in range(400):
        rng = random.Random(seed)
        _, above, rows, delimiter = random_table(rng)
        row = rng.choice(rows)
        column = rng.choice([i for i, cell in enumerate(row) if len(cell) > 5 and " " not in cell])
        at = rng.randrange(len(row[column]))
        row[column] = row[column][:at] + rng.choice("x?*/") * 2 + row[column][at:]
        with pytest.raises(ValueError, match="line"):
            parse(tmp_path / "h.csv", render(rng, above, rows, delimiter))


def test_fuzz_random_edits_never_crash(tmp_path):
    outcomes = set()
    for seed in range(600):
        rng = random.Random(seed)
        data = bytearray(render(rng, *random_table(rng)[1:]))
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 30])] = rng.choices(
                b'0123456789,;.+-eij()"#\n\t \0\xff', k=rng.randint(0, 3)
            )
        try:
            outcomes.add(type(parse(tmp_path / "h.csv", data)))
        except ValueError as error:
            outcomes.add(type(error))
    assert outcomes == {np.ndarray, ValueError}
