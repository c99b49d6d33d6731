"""Finds the unit that a header or a title states."""

import re
from collections.abc import Collection, Iterable

from torch_qmimo.files.parts import name_words

_BITS_PER_SECOND = "b(its?)?p?s(ec(ond)?)?"
# As they read in lower case and without gaps, with p for "per" and "/".
_SPELLINGS = {
    "W": "w|watts?",
    "mW": "m(illi)?(w|watts?)",
    "µW": "(u|µ|μ|micro)(w|watts?)",
    "kW": "k(ilo)?(w|watts?)",
    "dBm": "dbmw?",
    "dBW": "dbw",
    "bit": "bits?|enob",
    "bit/s/Hz": f"{_BITS_PER_SECOND}p?(hz|hertz)|b(its?)?p?(hzp?s|cu|channeluse|symbol)",
    "bit/s": "b(its?)?ps(ec(ond)?)?",
    "kbit/s": f"k(ilo)?{_BITS_PER_SECOND}",
    "Mbit/s": f"m(ega)?{_BITS_PER_SECOND}",
    "Gbit/s": f"g(iga)?{_BITS_PER_SECOND}",
    "%": "percent",
    # Units of no setting, which must not pass for a word of a name.
    "": "db[a-z]?|[kmg]?hz|[kmg]?bytes?|[kmg](b|bit)|nats?|m[vj]|volts?|levels",
}
_NO_UNIT = re.compile(r"[\W\d]?|a\.?u\.?|lin(ear)?|rel(ative)?|ratio|none|total|(unit|dimension)less", re.I)
_PLACE_OF_UNIT = re.compile(r"[(\[{](.*?)[)\]}]|(?:\sin\s|\bunits?\s*[:=])\s*(\S+?)[.:]?\s*$", re.I)
_AMOUNT = re.compile(r"\b\d[\d.,]*[ -]?([^\W\d]|%)[^\s(\[]*")
_MOST_WORDS = 6


def stated_unit(headings: Iterable[str], remarks: Iterable[str], known: Collection[str]) -> str | None:
    """The unit among `known`. Any other is an error in `headings`, and means nothing in `remarks`.

    >>> stated_unit(["limit_dBm"], [], ["W", "dBm"]), stated_unit([], ["Rates in Mbps"], ["Mbit/s"])
    ('dBm', 'Mbit/s')
    """
    units = {unit for heading in headings for unit in _heading_units(heading, known)}
    # In "a 40 W site" the unit is that of the 40.
    phrases = [_AMOUNT.sub(" ", remark) for remark in remarks]
    if units:  # A heading outweighs a passing word, but not a remark that states a unit as headings do.
        others = (phrase for phrase in phrases if not units <= units_in(phrase))
        phrases = [x for phrase in others for x in map("".join, _PLACE_OF_UNIT.findall(phrase)) if is_unit(x)]
    units |= {unit for phrase in phrases for unit in units_in(phrase) if unit in known}
    if len(units) > 1:
        raise ValueError(f"it states several units, {' and '.join(sorted(units))}; use one")
    return next(iter(units), None)


def _heading_units(heading: str, known: Collection[str]) -> set[str]:
    marked = [(bracketed or last).strip() for bracketed, last in _PLACE_OF_UNIT.findall(heading)]
    marked = [x for x in marked if x == "%" or not _NO_UNIT.fullmatch(x)]
    plain = _AMOUNT.sub(" ", heading)
    # Outside brackets, w is also the symbol of a weight, and "bit" half of "bit rate".
    outside = units_in(plain) - ({"W", "bit"} - set(known))
    units = units_in(re.sub(r"^[^(\[{]*", "", plain)) or outside
    scaled = any(re.search(r"\d", x) and units_in(x) for x in marked)
    # Weights and bits have no choice of units, so a word that is none only describes them.
    unknown = marked and not units and len(known) > 1
    if scaled or unknown or not units <= set(known):
        raise ValueError(
            f"{heading[:60]!r} states a unit that is unknown here; use {', '.join(known)}, or state none"
        )
    return units


def is_unit(text: str) -> bool:
    return len(units_in(text)) == 1 and not re.search(r"\s", text.strip())


def units_in(text: str) -> set[str]:
    """Takes the longest spelling at each word, so that `bit/s/Hz` is neither bits nor hertz."""
    text = re.sub(r"(?<=[kKMG])B(?=/[sS]|ps)", " byte ", text).replace("%", " percent ")
    text = re.sub(r"(?i)(?<=bit)[_ ](?=s\b|s_)", "/", text)
    text = re.sub(r"(?<=[a-z]{2})(?=((?<!db)mw|dbm|[kmg]bps)\b)", " ", text)
    words, units = ["p" if x == "per" else x for x in name_words(text.replace("/", " p "))], set()
    while words:
        runs = ((count, "".join(words[:count])) for count in range(_MOST_WORDS, 0, -1))
        found = ((n, unit) for n, run in runs for unit, x in _SPELLINGS.items() if re.fullmatch(x, run))
        count, unit = next(found, (1, None))
        units |= set() if unit is None else {unit}
        del words[:count]
    return units
