"""Quotes the words of a command that we suggest, for the user's shell."""

import re
import shlex
import sys


def quote(word: str) -> str:
    """Windows' shell knows only double quotes, and takes a backslash as it is."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w+=:./\\-]+", word) else '"{}"'.format(word.replace('"', '""'))
