"""Finds the array that holds the channels, and never picks one of several."""

import re

from torch_qmimo.files.arrays import Arrays, Contents, StoredArray, format_some
from torch_qmimo.files.parts import cartesian_pairs, join, name_words
from torch_qmimo.files.pieces import is_pattern, likely_patterns, stack_matches
from torch_qmimo.files.shell import quote

_MOST_LINKS = 32
_CHANNEL_WORDS = {"h", "g", "ch", "chan", "channel", "channels", "csi", "cfr"}
DELAY_WORDS = {"tau", "taus", "toa", "delay", "delays"}
_OTHER_QUANTITIES = {
    "delays": " ".join(DELAY_WORDS),
    "positions": "pos position positions loc locs location locations coords coordinates xyz",
    "angles": "aoa aod zoa zod doa dod azimuth elevation",
    "Doppler shifts": "doppler",
}


def listed_arrays(contents: Contents) -> Arrays:
    """The arrays as a user thinks of them: cells of one size stacked, real and imaginary parts joined."""
    arrays = {name: array for name, array in contents.arrays.items() if not array.in_stack}
    names = [name for name, array in arrays.items() if not array.is_complex]
    for pair in cartesian_pairs(names):
        real, imaginary = names[pair.first], names[pair.second]
        if real in arrays and imaginary in arrays and arrays[real].has_shape_of(arrays[imaginary]):
            arrays[f"{real},{imaginary}"] = join(arrays.pop(real), arrays.pop(imaginary))
    return arrays


def candidates(contents: Contents) -> Arrays:
    """The arrays that could be channels. Real vectors and matrices count only where nothing is complex."""
    arrays = {name: array for name, array in listed_arrays(contents).items() if array.size}
    arrays = {name: array for name, array in arrays.items() if array.size > 1} or arrays
    arrays = {name: array for name, array in arrays.items() if not other_quantity(name, array)} or arrays
    if any(array.is_complex for array in arrays.values()):
        return {
            name: x for name, x in arrays.items() if x.is_complex or (len(x.shape) > 2 and x.long_axes > 1)
        }
    return arrays


def own_words(name: str) -> list[str]:
    """Without the words of the structs and groups that hold the array."""
    return name_words(re.split(r"[./]", name)[-1])


def other_quantity(name: str, array: StoredArray) -> str | None:
    """What a real array is instead of channels, if its name says so."""
    # Inside `channel`, only an array's own name tells it from the channels.
    words = set(own_words(name) if _CHANNEL_WORDS.intersection(name_words(name)) else name_words(name))
    if array.is_complex or _CHANNEL_WORDS.intersection(own_words(name)):
        return None
    quantity = next((what for what, names in _OTHER_QUANTITIES.items() if words & set(names.split())), None)
    # Channels are often named after the positions that they are for, but have more axes than coordinates.
    return None if quantity == "positions" and len(array.shape) > 2 and 3 not in array.shape else quantity


def choose_key(contents: Contents, key: str | None, may_be_uneven: bool) -> list[str]:
    """The name of the array, or the names of its two parts."""
    if key is None:
        key = _only_candidate(contents, may_be_uneven)
    key = _follow_links(contents, key)
    if key in contents.arrays:
        return [key]
    names = [_follow_links(contents, name) for name in key.split(",")]
    for pattern in filter(is_pattern, names):
        contents.arrays[pattern] = stacked = stack_matches(contents, pattern)
        contents.notes.append(f"stacked along a new first axis: {format_some(stacked.pieces or (), most=4)}")
    if len(names) <= 2 and all(name in contents.arrays for name in names):
        return names
    if key in contents.unreadable:
        raise ValueError(f"{key!r} is not a numeric array: it holds {contents.unreadable[key]}")
    every = list(contents.arrays)
    pairs = [pair for pair in cartesian_pairs(every) if list(pair.stem) == name_words(key)]
    if len(pairs) == 1:
        return [every[pairs[0].first], every[pairs[0].second]]
    arrays = listed_arrays(contents)
    inside = {n: a for n, a in arrays.items() if n.startswith(tuple(key + mark for mark in "{([./"))}
    problem = f"{key!r} is a container" if inside else f"it has no array {key!r}"
    raise ValueError(f"{problem}; choose with --key among {_describe(inside or arrays) or 'none'}")


def _follow_links(contents: Contents, key: str) -> str:
    """By name alone, so that no link can lead out of the file."""
    name = key.strip().removeprefix("/")
    for _ in range(_MOST_LINKS):
        link = next((link for link in contents.links if f"{name}/".startswith(f"{link}/")), None)
        if link is None:
            return name
        name = (contents.links[link] + name.removeprefix(link)).removeprefix("/")
    raise ValueError(f"the links from {key!r} form a loop")


def is_result(contents: Contents) -> bool:
    return {"format_version", "w", "energy_efficiency"} <= contents.arrays.keys()


def nothing_to_read(contents: Contents) -> str:
    if contents.is_table and contents.unseen:
        return "none of its sheets can be read" + contents.describe_unseen()
    others = [f"{name!r} holds {what}" for name, what in contents.unreadable.items()]
    others += [f"{name!r} is empty" for name in contents.arrays]
    return "it has no numbers to read" + (f": {format_some(others, most=3)}" if others else "")


def _only_candidate(contents: Contents, may_be_uneven: bool) -> str:
    if is_result(contents):
        raise ValueError(
            "it is a result, whose `w` holds precoders and not channels; read it with load_result"
        )
    arrays = {
        name: x for name, x in candidates(contents).items() if not (may_be_uneven and x.in_uneven_stack)
    }
    if not arrays:
        raise ValueError(nothing_to_read(contents))
    # What cannot be looked into may well be the channels.
    if len(arrays) > 1 or contents.unseen:
        choices = _describe(arrays) + contents.describe_unseen()
        stacks = "".join(f"; {quote(x)} stacks some" for x in list(likely_patterns(contents, arrays))[:1])
        raise ValueError(f"it holds several arrays; name the channels with --key: {choices}{stacks}")
    return next(iter(arrays))


def _describe(arrays: dict[str, StoredArray]) -> str:
    return format_some(f"{quote(name)} ({array.describe()})" for name, array in arrays.items())
