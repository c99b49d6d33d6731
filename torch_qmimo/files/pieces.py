"""Channels that a file holds in pieces, such as an array for each user or link, which a pattern stacks."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from torch_qmimo.files.arrays import Arrays, Contents, StoredArray, can_stack, format_some, stack
from torch_qmimo.files.parts import cartesian_pairs, join


def is_pattern(key: str) -> bool:
    return "*" in key or "?" in key


def stack_matches(contents: Contents, pattern: str) -> StoredArray:
    """Along a new first axis, in natural order. Real and imaginary parts are joined, and count as one."""
    names = _matches(contents, pattern)
    # `link_*/coeff` stands for `coeff_re` and `coeff_im` in each link.
    parts = names or _matches(contents, f"{pattern}_*")
    pairs = [(parts[pair.first], parts[pair.second]) for pair in cartesian_pairs(parts)]
    if pairs and sorted(name for pair in pairs for name in pair) == sorted(parts):
        pieces = {f"{x},{y}": join(contents.arrays[x], contents.arrays[y]) for x, y in pairs}
    elif names and (not pairs or all(contents.arrays[name].is_complex for name in names)):
        pieces = {name: contents.arrays[name] for name in names}
    else:
        fault = "parts that do not pair up:" if pairs else "none of its arrays:"
        raise ValueError(f"{pattern!r} matches {fault} {format_some(parts or contents.arrays)}")
    if contents.is_matlab:
        rank = max(len(piece.shape) for piece in pieces.values())
        pieces = {name: _with_rank(piece, rank) for name, piece in pieces.items()}
    arrays = list(pieces.values())
    if not can_stack(arrays):
        kinds = {piece.describe(): name for name, piece in reversed(pieces.items())}
        unlike = format_some(f"{name} ({kind})" for kind, name in reversed(kinds.items()))
        raise ValueError(f"{pattern!r} matches arrays that do not stack: {unlike}")
    return replace(stack(arrays, [len(arrays)]), pieces=pieces)


def _matches(contents: Contents, pattern: str) -> list[str]:
    """Brackets stand for themselves, since names have them."""
    matching = re.compile(re.sub(r"(\\\*)+", ".*", re.escape(pattern)).replace(r"\?", ".")).fullmatch
    if lost := next(filter(matching, [*contents.unreadable, *contents.links]), None):
        held = contents.unreadable.get(lost, "a link, which a pattern does not follow")
        raise ValueError(f"{pattern!r} also matches {lost!r}, which holds {held}")
    return sorted(filter(matching, contents.arrays), key=_natural_order)


def _natural_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _with_rank(array: StoredArray, rank: int) -> StoredArray:
    """With the trailing axes of length 1 that MATLAB drops, as for a link with one path."""
    if not (missing := rank - len(array.shape)):
        return array
    shape = array.shape + (1,) * missing
    return StoredArray.deferred(shape, array.dtype, lambda: array.read_all().reshape(shape))


def likely_patterns(contents: Contents, arrays: Arrays) -> Arrays:
    """A stack for each family of `arrays` whose names differ only in their numbers."""
    families, stacks = defaultdict(list), {}
    for name, array in arrays.items():
        if not array.in_uneven_stack:
            families[re.sub(r"\d+", "*", name)].append(name)
    for form, names in families.items():
        for pattern in (re.sub(r"_re,.*_im$", "", form), re.sub(r"\d", "?", names[0])) * (len(names) > 1):
            with suppress(ValueError):
                parts = [stack_matches(contents, part) for part in pattern.split(",")]
                if parts[0].shape[0] == len(names):
                    stacks[pattern] = join(parts[0], parts[1]) if parts[1:] else parts[0]
                    break
    return stacks
