"""Finds the block of numbers among a text file's titles, headers and labels, and drops no value silently."""

import re
from collections import Counter
from itertools import groupby, zip_longest
from typing import NamedTuple

import numpy as np

from torch_qmimo.files.formats.cells import parse_number
from torch_qmimo.files.formats.rows import Row
from torch_qmimo.files.parts import name_form, unit_of
from torch_qmimo.files.stated_units import units_in

_STARTS_AS_NUMBER = re.compile(r"[(\[{=$ +-]*(\d*[.,]\d|\d+ *[+-].*[ij])")
_MANY_DECIMALS = re.compile(r"[.,]\d{3}|\d{8}[eEij+-]")
_MISSING = re.compile(r"n[/.]?a\.?|null|none|tbd|\?+|#\D\S*|err(or)?(:\d+)?", re.I)
_LABEL = re.compile(
    r"(?!=)\W*[^\W\d].*|[=:#%✓✗]"  # a name, or a sign
    r"|#\d+|\d+[:)]|\[\d+\]|\d+([-_]\d+)+|\d+[ _-]?[^\W\d].*"  # a number that names, as 1-2 and 1A do
    r"|\d+([-/.]\d+[-/.]|:)\d.*",  # a date or a time
    re.S,
)
_NOTES = re.compile(r"(note|comment|remark|description|name|label|unit)s?", re.I)
_DATE = re.compile(r"\b\d\d?[.:]\d\d?[.:]\d")
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|rad\w*|deg\w*|°|db|lin\w*|m?v|-", re.I)
_WORDY_NUMBER = re.compile(r"(about |approx\.? |ca?\.? |[~<>≥≤≈]=? ?)\d.*|[^\W\d]+ \d+[.,]\d+", re.I)
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]* ?([^\W\d]|%)\S*")
SUMMARY = re.compile(
    r"(?<![^\W_])((grand |sub)?totals?|sum|summe|gesamt|somme|mean|average|avg|Σ)(?![^\W_])", re.I
)


class Column(NamedTuple):
    position: int  # from 1
    name: str | None  # None without a header
    cells: list[str]
    values: np.ndarray | None  # None for labels

    def __str__(self) -> str:
        return f"column {self.position}" + (f" ({self.name!r})" if self.name else "")

    @property
    def is_complex(self) -> bool:
        return self.values is not None and np.iscomplexobj(self.values)

    @property
    def counts(self) -> bool:
        """Whether it holds 0, 1, 2, ... or 1, 2, 3, ..., written as whole numbers."""
        return _counts(self.cells)


def find_columns(rows: list[Row]) -> tuple[list[Column], list[Row], list[Row], list[str]]:
    """The columns that are not empty, the rows around them, and warnings."""
    parsed = [(row, [parse_number(cell) for cell in row.cells]) for row in rows if not row.is_comment]
    plain = [row for row, _ in parsed]
    numeric = [tuple(i for i, value in enumerate(values) if value is not None) for _, values in parsed]
    tally = Counter(filter(None, numeric))
    if not tally:
        raise ValueError(f"it has no numbers to read{unit_advice(rows)}")
    # The table is the arrangement of numbers that holds the most of them.
    pattern = max(tally, key=lambda positions: tally[positions] * len(positions))
    inside = [i for i, positions in enumerate(numeric) if set(positions) >= set(pattern)]
    first, last = inside[0], inside[-1]
    if _numbers_columns(plain[first], pattern, plain[first + 1 : last + 1]):
        first += 1
    body = parsed[first : last + 1]
    for row, values in parsed[: inside[0]] + parsed[last + 1 :]:
        if _resembles_data(row, values, pattern) or _is_labelled_alike(row, body[0][0], pattern):
            _check_complete(row, values, pattern)
    for at in (inside[0] - 1, last + 1):
        if 0 <= at < len(plain) and _lacks_values(plain, at, plain[first : last + 1], pattern):
            _check_complete(*parsed[at], pattern)
    if lone := len(body) == len(pattern) == 1:
        _check_lone_value(plain[:first], plain[first])
    for row, values in body:
        _check_complete(row, values, pattern)
    _check_bare_values([row for row, _ in body])

    width = max(len(row.cells) for row, _ in body)
    above = [row for row in rows if row.line < body[0][0].line]
    names = _header(above, pattern, width, row_names=len(body) > 1 or 0 not in pattern)
    # Beside an index alone, a column with a name and no cells is where the values should be.
    only_counts = len(pattern) == 1 and _counts([row.cells[pattern[0]] for row, _ in body])
    measured = [i for i in pattern if not all(row.cells[i].isdigit() for row, _ in body)]
    columns = []
    for i in range(width):
        cells = [row.cells[i] if i < len(row.cells) else "" for row, _ in body]
        if i in pattern:
            columns.append(Column(i + 1, names[i], cells, np.array([values[i] for _, values in body])))
        elif _NOTES.fullmatch(names[i] or "") and all(map(_is_blank, cells)):
            continue
        elif _is_headed_as_values(names, i, pattern) or _is_gap(cells, names[i], i, measured):
            _check_complete(*next(x for x in body if i >= len(x[1]) or x[1][i] is None), (i,))
        elif (
            "" in cells
            and names[i]
            and i < len(body[0][0].cells)
            and _is_for_numbers(cells, lone or only_counts)
        ):
            _check_complete(*body[cells.index("")], (i,))
        elif any(cells):
            _check_labels(
                [row for row, _ in body],
                cells,
                i + 1,
                between_values=pattern[0] < i < pattern[-1] and not names[i],
            )
            columns.append(Column(i + 1, names[i], cells, None))
    _check_decimal_marks([cell for column in columns if column.values is not None for cell in column.cells])
    lines = [row.line for row, _ in body]
    below = [row for row in rows if row.line > lines[-1] or (row.is_comment and row.line > lines[0])]
    return columns, above, below, _block_warnings(lines)


def unit_advice(rows: list[Row]) -> str:
    cell = next((cell for row in rows for cell in row.cells if _WITH_UNIT.fullmatch(cell)), None)
    return f"; if {cell[:40]!r} is one, move its unit to the header" if cell else ""


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(i) for i in range(start, start + len(cells))] for start in (0, 1))


def _numbers_columns(row: Row, pattern: tuple[int, ...], below: list[Row]) -> bool:
    """Whether a row is pandas' header 0, 1, 2, ..., above values that are not whole numbers."""
    whole = all(
        cell.lstrip("+-").isdigit() for other in below for i, cell in enumerate(other.cells) if i in pattern
    )
    return not whole and _counts([row.cells[i] for i in pattern])


def _resembles_data(row: Row, values: list[float | complex | None], pattern: tuple[int, ...]) -> bool:
    """Tells a spoiled first or last row from a title or a footer, which may hold a number too."""
    filled = [cell for cell in row.cells if cell]
    numbers = [cell for cell, value in zip(row.cells, values, strict=True) if value is not None]
    if not row.cells[0] and numbers and _counts(numbers):
        return False
    placed = [row.cells[i] for i in pattern if len(row.cells) > pattern[-1]]
    spoiled = [cell for cell in placed if cell not in numbers]
    return (
        len(numbers) == len(filled) > 0
        or 2 * len(numbers) >= max(len(pattern), 3)
        or any(isinstance(value, complex) for value in values)
        or any(map(_is_spoiled_value, placed))
        # A header may be all amounts, such as 10MHz and 20MHz.
        or (
            any(x[:1].isdigit() and not _is_label(x) for x in spoiled) and len(spoiled) < max(len(pattern), 2)
        )
    )


def _is_labelled_alike(row: Row, inside: Row, pattern: tuple[int, ...]) -> bool:
    """`Ant 1` above `Ant 2` is a row of the table, whatever became of its values."""
    labels = [pair for i, pair in enumerate(zip(row.cells, inside.cells, strict=False)) if i not in pattern]
    forms = [[re.sub(r"\d+", "0", label) for label in pair] for pair in labels]
    return len(row.cells) > pattern[-1] and any("0" in own and own == other for own, other in forms)


def _lacks_values(rows: list[Row], at: int, body: list[Row], pattern: tuple[int, ...]) -> bool:
    """Whether the row just outside the table is one of its own, as `A,` or `A,about 2` is above `B,1.5`."""

    def label_words(row: Row) -> int:
        return sum(len(cell.split()) for i, cell in enumerate(row.cells) if i not in pattern)

    row = rows[at]
    values = [row.cells[i] for i in pattern if i < len(row.cells)]
    if len(body[0].cells) == 1:  # spaces have cut the words of the only cell apart
        values = [" ".join(row.cells).strip()]
    blank, below = set(values) <= {"", "-"}, row.line > body[-1].line
    headed = not below and any(
        len(x.cells) > pattern[-1] and all(x.cells[i] for i in pattern) for x in rows[:at]
    )
    # Beneath a header, a number in the place of one makes a row, unless that row sums the others up.
    has_number = len(values) == len(pattern) and any(parse_number(cell) is not None for cell in values)
    if has_number and (headed or below) and not any(map(SUMMARY.match, row.cells)):
        return True
    # One value stands for all users, so beside a single row nothing doubtful is let through.
    if len(body) == 1 and len(pattern) <= 2 and len(body[0].cells) > 1:
        is_units = not blank and all(_UNIT.fullmatch(cell) for cell in values if cell)
        return below or (headed and not is_units) or (blank and bool(values))
    adjacent = row.line in (body[0].line - 1, body[-1].line + 1)
    if adjacent and (headed or below) and any(map(_WORDY_NUMBER.fullmatch, values)):
        return True
    alike = adjacent and bool(values) and label_words(row) <= max(map(label_words, body))
    return blank and (headed or alike) and (label_words(row) > 0 or row.cells == [""])


def _is_for_numbers(cells: list[str], lone: bool) -> bool:
    return (lone or any(cells)) and all(parse_number(cell) is not None for cell in cells if cell)


def _check_lone_value(above: list[Row], row: Row) -> None:
    """A column's empty cell is a blank line, which in a longer column shows as a wrong count."""
    if above and above[-1].line < row.line - 1 and len(" ".join(above[-1].cells).split()) <= 2:
        raise ValueError(f"line {row.line - 1} has no value; fill it in or remove the line")


def _is_spoiled_value(cell: str) -> bool:
    if _DATE.search(cell):
        return False
    return bool(_STARTS_AS_NUMBER.match(cell) or _MISSING.fullmatch(cell) or _MANY_DECIMALS.search(cell))


def _is_label(cell: str) -> bool:
    """Only what is plainly a label is one. Anything else may be a value that we cannot read."""
    is_amount = _WITH_UNIT.fullmatch(cell) and units_in(cell)
    return bool(_LABEL.fullmatch(cell)) and not is_amount


def _is_blank(cell: str) -> bool:
    return bool(re.fullmatch(rf"\W*|(?!#)({_MISSING.pattern})", cell, re.I))


def _is_headed_as_values(names: list[str | None], at: int, pattern: tuple[int, ...]) -> bool:
    """`h2` beside `h1` is a column of values, whatever became of them."""
    form = name_form(names[at] or "")
    return "0" in form and any(form == name_form(names[i] or "") for i in pattern)


def _is_gap(cells: list[str], name: str | None, at: int, measured: list[int]) -> bool:
    """A named column between values that repeats one word, or none, tells no rows apart."""
    between = min(measured, default=at) < at < max(measured, default=at)
    is_word = len(set(cells)) == 1 and not re.search(r"\d", cells[0])
    return between and is_word and bool(name) and not _NOTES.fullmatch(name or "")


def _check_bare_values(body: list[Row]) -> None:
    """Among bare numbers, `17 dBm` has a unit that the others lack, and `2 rows` is no value at all."""
    if any(len(row.cells) == 1 for row in body):
        for row in body:
            if any(row.cells[1:]) and not row.cells[1].startswith(("#", "%")):
                raise ValueError(f"line {row.line}: {' '.join(row.cells)[:40]!r} is not a number")


def _check_complete(row: Row, values: list[float | complex | None], pattern: tuple[int, ...]) -> None:
    for i in pattern:
        if i >= len(values) or not row.cells[i]:
            raise ValueError(f"line {row.line} has no value in column {i + 1}; fill it in or remove the line")
        if values[i] is None:
            raise ValueError(f"line {row.line}, column {i + 1}: {row.cells[i][:40]!r} is not a number")


def _check_labels(rows: list[Row], cells: list[str], position: int, between_values: bool) -> None:
    labels = {x for x in set(cells) if _is_label(x) and not _is_spoiled_value(x) and parse_number(x) is None}
    sums = {x for x in labels if SUMMARY.match(x)}
    if position == 1 and not cells[-1] and len(labels) == len(cells) - 1 > 1:
        raise ValueError(f"line {rows[-1].line} alone has no label; name it, or remove it if it is a sum")
    for row, cell in zip(rows, cells, strict=True):
        # With no other row to sum up, "mean rate" only names the values.
        if cell in sums and len(sums) < len(set(cells)):
            raise ValueError(f"line {row.line} is a {cell!r} row and not a channel; remove it")
        # A note may be missing, but a column with no label at all is what is left of values.
        if cell and (between_values or not (cell in labels or (labels and _is_blank(cell)))):
            raise ValueError(
                f"line {row.line}, column {position}: {cell[:40]!r} is in a column that is neither all "
                f"numbers nor all labels{unit_advice([row])}"
            )


def _check_decimal_marks(cells: list[str]) -> None:
    commas = [cell for cell in cells if "," in cell]
    point = next((cell for cell in cells if "." in cell), None)
    if commas and point:
        raise ValueError(
            f"{commas[0]!r} and {point!r} use different decimal marks; use one, and no thousands separator"
        )
    if commas and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise ValueError(f"the comma in {commas[0]!r} may mark decimals or thousands; use a decimal point")


def _header(above: list[Row], pattern: tuple[int, ...], width: int, row_names: bool) -> list[str | None]:
    """The nearest row above the table that names every column of numbers but a leading index."""
    units: list[str] = []
    for row in reversed(above):
        if not units and all(not cell or _UNIT.fullmatch(cell) for cell in row.cells[pattern[0] :]):
            units = [unit_of(cell) or "" for cell in row.cells]
            continue
        # R leaves out the name of its column of row names.
        cells = ["", *row.cells] if row_names and len(row.cells) == width - 1 else row.cells
        if len(cells) > pattern[-1] and not any(cells[width:]) and all(cells[i] for i in pattern if i):
            names = [f"{name} {unit}".strip() for name, unit in zip_longest(cells, units, fillvalue="")]
            return [*names, *[""] * width]
    return [None] * width


def _block_warnings(lines: list[int]) -> list[str]:
    blocks = [len(list(run)) for _, run in groupby(line - i for i, line in enumerate(lines))]
    if len(blocks) > 1 and len(set(blocks)) == 1 and blocks[0] > 1:
        return [
            f"{len(blocks)} blocks of {blocks[0]} rows became one table; number them in a column 'sample'"
        ]
    return []
