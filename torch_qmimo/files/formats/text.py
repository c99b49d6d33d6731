"""CSV and other text: gives the columns of a table their meaning."""

import re
from dataclasses import replace
from itertools import chain
from math import prod
from pathlib import Path

import numpy as np

from torch_qmimo.files.arrays import Contents, StoredArray, format_some, name_numbers
from torch_qmimo.files.formats.cells import parse_number, read_respelled
from torch_qmimo.files.formats.grid import SUMMARY, Column, find_columns, unit_advice
from torch_qmimo.files.formats.rows import Row, split_rows
from torch_qmimo.files.parts import cartesian_pairs, combine, name_form, name_words, polar_pairs, unit_of
from torch_qmimo.files.stated_units import is_unit, units_in

_ID_WORDS = {"id", "idx", "index", "label", "name", "no", "nr", "num", "number", "row", "unnamed"}
_AXIS_OF_WORD = {
    word: letter
    for letter, words in (
        ("b", "batch frame realisation realization sample snapshot"),
        ("f", "subcarrier"),
        ("k", "ue user"),
        ("n", "ant antenna chain"),
        ("a", "ap bs"),
        ("?", "rx tx"),  # either may be the base station, since channels are often measured on the uplink
    )
    for word in words.split()
}
# For headings like `ue_ant` and `rx_ant`.
_WHOSE_ANTENNA: dict[str | None, str] = {"k": "m", "a": "n", "?": "?"}
_ABOUT_VALUES = re.compile(
    r"\W*((all|the|note:) )*(values?|units?|figures|numbers)\b|[(\[](in |[x×] ?\d|db)", re.I
)


def read(path: Path, polar: str | None, setting: str | None) -> Contents:
    text = read_respelled(path)
    # Bits and points are whole, so a comma among them is never a decimal mark.
    one_column = setting is not None and not setting.endswith(("bits", "points"))
    return read_table(split_rows(text, one_column), polar, setting, ending=text[-200:])


def read_table(rows: list[Row], polar: str | None, setting: str | None, ending: str = "") -> Contents:
    """The one array is called "table". `ending` is the end of the text, where it may have been cut."""
    columns, above, below, warnings = find_columns(rows)
    _check_ending(ending, columns[-1])
    contents = Contents("text", warnings=warnings)
    is_label = [_is_label(column, columns, setting) for column in columns]
    labels = [column for column, label in zip(columns, is_label, strict=True) if label]
    values = [column for column, label in zip(columns, is_label, strict=True) if not label]
    if not values:
        raise ValueError(f"it has only labels and indices, and no numbers to read{unit_advice(rows)}")
    if labels:
        contents.notes.append(f"taken as labels: {format_some(labels)}")
    if labels and labels[0].name is None and labels[0].counts and _omits_zero_parts(values):
        contents.warnings.append(f"{labels[0]} is taken as an index; if it is channels, write them as 1+0i")
    _check_no_extra_column(values)
    table, axes = _arrange(_table(values, polar, contents), labels, contents)
    headings, remarks = _captions(values, labels, above, below) if setting else ((), ())
    contents.arrays["table"] = replace(StoredArray.of(table), axes=axes, headings=headings, remarks=remarks)
    return contents


def _captions(
    values: list[Column], labels: list[Column], above: list[Row], below: list[Row]
) -> tuple[tuple[str, ...], ...]:
    """The `headings` and `remarks` of a row or column of values."""
    first, lines = values[0], [" ".join(row.cells) for row in above]
    headings = [cell for x in labels if name_words(x.name or "") in (["unit"], ["units"]) for cell in x.cells]
    if len(first.cells) == 1:
        headings += [x.cells[0] for x in labels if x.name is None or len(values) > 1]
    if len(values) == 1 and first.name is not None:
        # Below the names there may be a row of units.
        headings += [first.name, *above[-1].cells[first.position - 1 : first.position]]
    elif above and first.name is None and (not above[-1].is_comment or len(above[-1].cells) == 1):
        headings.append(lines[-1])
    after = [x.cells for x in labels if x.position > first.position and not x.name]
    # A word that follows every value tells no rows apart, so it is about the values.
    headings += [cells[0] for cells in after[:1] if len(set(cells)) == 1 and " " not in cells[0]]
    lines += [" ".join(row.cells) for row in below]
    headings += [line for line in lines if _ABOUT_VALUES.match(line)]
    for names in [[x.name or "" for x in values]] if len(first.cells) == 1 else [x.cells for x in labels]:
        headings += _own_units(names)
    return tuple(dict.fromkeys(headings)), tuple(dict.fromkeys(chain(lines, *after)))


def _own_units(names: list[str]) -> list[str]:
    """A unit in the name of one value, as in `North (mW)`, says nothing of the others, so all need one."""
    stating = [x for x in names if any(map(is_unit, re.findall(r"[(\[](\D+)[)\]]$", x)))]
    if stating and (silent := sorted({*names} - {*stating})):
        raise ValueError(f"{stating[0][:40]!r} states a unit and {silent[0][:40]!r} none; state it for all")
    return stating


def _check_no_extra_column(values: list[Column]) -> None:
    """A column that is headed unlike the others, or as their sum, is not one more antenna or user."""
    numbered = [bool(name_numbers(x.name or "")) for x in values]
    sums = [bool(SUMMARY.search(x.name or "")) for x in values]
    for column, has_number, is_sum in zip(values, numbered, sums, strict=True):
        is_odd = (
            column.name and not has_number and sum(numbered) == len(values) - 1 > 1 and len(column.cells) > 1
        )
        if is_odd or (is_sum and not all(sums)):
            raise ValueError(f"{column} is headed unlike the other values; remove it, or name it like them")


def _check_ending(text: str, column: Column) -> None:
    """What is left of a complex number when a file is cut is often a real one."""
    *others, last = column.cells
    real_at_the_end = isinstance(parse_number(last), float) and text.endswith(last)
    if real_at_the_end and others and all(isinstance(parse_number(cell), complex) for cell in others):
        raise ValueError(f"its last value {last!r} looks cut off; if it is whole, end the line")


def _axis_of(column: Column) -> str | None:
    words = " ".join(name_words(column.name or "")).replace("access point", "ap").split()
    letters = [_AXIS_OF_WORD.get(word) for word in words if word not in _ID_WORDS]
    if len(letters) == 2 and letters[1] == "n" and column.values is not None:
        return _WHOSE_ANTENNA.get(letters[0])
    return letters[0] if len(letters) == 1 else None


def _is_label(column: Column, columns: list[Column], setting: str | None) -> bool:
    if column.values is None:
        return True
    is_index = _axis_of(column) and len(columns) > 1 and len(column.cells) > 1 and not column.is_complex
    if is_index and not (finite := np.isfinite(column.values)).all():
        raise ValueError(f"{column} is an index, and holds {column.cells[finite.argmin()]!r}")
    if column.is_complex or not np.array_equal(column.values, column.values.round()):
        return False
    if _axis_of(column) == "a":
        return setting != "access_points" and len(columns) > 1
    words = name_words(column.name or "")
    if _axis_of(column) or _ID_WORDS.intersection(words) or column.name in ("", "#"):
        return True
    numeric = [x for x in columns if x.values is not None]
    if setting and len(numeric) == 2 and _numbers_rows(column.values) and not _names_setting(column, setting):
        # A setting has one column, so the other only numbers the rows.
        other = numeric[column is numeric[0]]
        leads = column is numeric[0] and len(column.cells) > 1 and _axis_of(other) in (None, "a")
        if leads or _names_setting(other, setting):
            return True
    if column is not columns[0] or len(column.cells) < 2 or not column.counts:
        return False
    # With no name to go by, a leading count is an index only beside values of another kind.
    return any(not cell.lstrip("+-").isdigit() for c in columns if c.values is not None for cell in c.cells)


def _numbers_rows(numbers: np.ndarray) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..., in any order."""
    return any(np.array_equal(np.sort(numbers), np.arange(len(numbers)) + start) for start in (0, 1))


def _names_setting(column: Column, setting: str) -> bool:
    words = {*name_words(setting), "limit", "pmax", "weight"} - {"user", "antenna", "access", "point"}
    return bool(units_in(column.name or "") or words.intersection(name_words(column.name or "")))


def _serials(names: list[str]) -> np.ndarray | None:
    """The ranks of names like `AP3` and `AP10`, which differ only in their numbers."""
    distinct = set(names)
    forms = {name_form(name) for name in distinct}
    if len(forms) > 1 or "0" not in forms.pop():
        return None
    ranks = {numbers: rank for rank, numbers in enumerate(sorted(set(map(name_numbers, distinct))))}
    return np.array([ranks[name_numbers(name)] for name in names])


def _in_order_of(names: list[str], any_numbers: bool = False) -> list[int] | None:
    """The order of names that count, like `3, 1, 2` and `AP20, AP10`, or with `any_numbers`, `x9, x4`."""
    ranks, is_name = _serials(names), bool(re.match(r"#|[^\W\d]", names[0]))
    if ranks is None or ranks.max() + 1 < len(names) or not (is_name or names[0].isdigit()):
        return None
    varying = [x for x in zip(*map(name_numbers, names), strict=True) if len(set(x)) > 1]
    counts = len(varying) == 1 and (_numbers_rows(np.array(varying[0])) or (any_numbers and is_name))
    return ranks.argsort().tolist() if counts or _names_axis(names[0]) else None


def _names_axis(name: str) -> bool:
    return any(word in _AXIS_OF_WORD for word in name_words(name.lower().replace("access point", "ap")))


def _table(columns: list[Column], polar: str | None, contents: Contents) -> np.ndarray:
    """The values, one row to a line; complex if the cells or the header make them so."""
    if order := _in_order_of([column.name or "" for column in columns]):
        columns = [columns[i] for i in order]
    table = np.stack([column.values for column in columns if column.values is not None], axis=1)
    if np.iscomplexobj(table):
        _question_real_columns(columns, table, contents)
        return table
    names = [column.name or "" for column in columns]
    cartesian = cartesian_pairs(names)
    pairs = cartesian or polar_pairs(names)
    if not pairs:
        return table
    if len({re.sub(r"\d", "", "".join(pair.stem)) for pair in pairs}) == 1:
        pairs.sort(key=lambda pair: [int(word) for word in pair.stem if word.isdecimal()])
    firsts, seconds = [pair.first for pair in pairs], [pair.second for pair in pairs]
    if sorted(firsts + seconds) != list(range(len(columns))):
        alone = [column for i, column in enumerate(columns) if (firsts + seconds).count(i) != 1]
        raise ValueError(f"the header gives no matching part for {format_some(alone)}; remove or rename it")
    first, second = table[:, firsts], table[:, seconds]
    if cartesian:
        contents.notes.append("columns paired as real and imaginary parts")
        return combine(first, second)
    in_db = np.array([unit_of(names[i]) == "db" for i in firsts])
    with np.errstate(over="ignore"):
        first[:, in_db] = 10 ** (first[:, in_db] / 20)
    unit = polar or _phase_unit([names[i] for i in seconds], second)
    contents.polar = True
    contents.notes.append(f"columns paired as amplitude{' in dB' * bool(in_db.any())} and phase in {unit}")
    return combine(first, second, unit)


def _question_real_columns(columns: list[Column], table: np.ndarray, contents: Contents) -> None:
    """Among complex columns, a real one may be channels, or it may be frequencies, times or IDs."""
    is_real = np.array([not column.is_complex for column in columns])
    sizes = np.abs(table)
    for i in np.flatnonzero(is_real & table.any(axis=0) & (len(table) > 1)):
        steps = np.diff(table[:, i].real)
        runs_on = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
        blends_in = not runs_on and np.nanmax(sizes[:, i]) <= 2 * np.nanmax(sizes[:, ~is_real])
        # Steering vectors have one modulus, and are real on the antenna that phases are measured from.
        is_channel = np.allclose(sizes, sizes[0, i], 0.01, 0) or (blends_in and _omits_zero_parts(columns))
        lines = zip(*(column.cells for column in columns), strict=True)
        if not is_channel or all(parse_number(",".join(cells)) is not None for cells in lines):
            raise ValueError(
                f"{columns[i]} is real among complex ones; remove it, or write its values as 1+0i"
            )
        contents.notes.append(f"{columns[i]} is real, and taken as channels")


def _omits_zero_parts(columns: list[Column]) -> bool:
    """Whether complex columns write a real value as 1 rather than 1+0i."""
    cells = (cell for column in columns if column.is_complex for cell in column.cells)
    return any(isinstance(value := parse_number(cell), float) and abs(value) > 0 for cell in cells)


def _phase_unit(names: list[str], phases: np.ndarray) -> str:
    stated = {unit_of(name) for name in names}
    if stated in ({"rad"}, {"deg"}):
        return str(stated.pop())
    # Phases in degrees that all stay within 13° of zero are not a channel. Larger ones could be either.
    largest = np.abs(phases[np.isfinite(phases)]).max(initial=0)
    if stated == {None} and largest <= 4 * np.pi:
        return "rad"
    raise ValueError(
        f"its phases reach {largest:.4g} and the header gives no one unit; give --polar deg or --polar rad"
    )


def _arrange(table: np.ndarray, labels: list[Column], contents: Contents) -> tuple[np.ndarray, str | None]:
    """Unfolds the rows along the columns that number samples, subcarriers, users, points or antennas."""
    indices = [column for column in labels if _axis_of(column)]
    indices = [x for x in indices if _axis_of(x) != "a" or _tells_rows_apart(x, indices)]
    indices.sort(key=lambda column: "bkman?".index((_axis_of(column) or "?").replace("f", "b")))
    letters = "".join(_axis_of(column) or "" for column in indices)
    if not indices:
        # Further labels may number something else, such as each row's cable.
        naming = [x for x in labels if x is labels[0] or x.values is not None or _names_axis(x.cells[0])]
        orders = {tuple(order): x for x in naming if (order := _in_order_of(x.cells, x.position == 1))}
        if len(orders) > 1:
            raise ValueError(f"{format_some(orders.values())} number the rows differently; remove one")
        return table[list(*orders)] if orders else table, None
    for column in indices:
        if "" in column.cells:
            raise ValueError(f"{column} is an index, and its cell {column.cells.index('') + 1} is empty")
    positions = [_positions(column) for column in indices]
    shape = [int(along.max()) + 1 for along in positions]
    if prod(shape) != len(table) or len(set(zip(*positions, strict=True))) != len(table):
        raise ValueError(
            f"each combination of {format_some(indices)} must have one line, and {len(table):,} lines do not "
            f"fill {'x'.join(map(str, shape))}; add what is missing, or number repeats in a column 'sample'"
        )
    grid = np.empty((*shape, table.shape[1]), table.dtype)
    grid[tuple(positions)] = table
    if "?" in letters:
        contents.notes.append(f"its axes are, in this order: {', '.join(str(x.name) for x in indices)}")
    missing = "".join(letter for letter in "kn" if letter not in letters)
    if table.shape[1] == 1 and len(letters.lstrip("bf").replace("m", "").replace("a", "")) > 1:
        grid = grid[..., 0]
    else:
        letters += missing if len(missing) == 1 else "?"
    return grid, None if "?" in letters or not {"k", "n"} <= set(letters) else letters


def _tells_rows_apart(points: Column, indices: list[Column]) -> bool:
    """A column of points is only a remark if there is one point, or the antennas are numbered across them."""
    own, rows = _positions(points).max() + 1, len(points.cells)
    others = prod(_positions(column).max() + 1 for column in indices if column is not points)
    return own > 1 and (1 < others < rows or own * others == rows)


def _positions(column: Column) -> np.ndarray:
    """Numbers and numbered names are put in order; other names keep that in which they first appear."""
    if column.values is not None:
        return np.unique(column.values, return_inverse=True)[1]
    if (ranks := _serials(column.cells)) is not None:
        return ranks
    order = {name: position for position, name in enumerate(dict.fromkeys(column.cells))}
    return np.array([order[name] for name in column.cells])
