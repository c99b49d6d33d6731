"""Quotes the words of a command that we suggest, for the user's shell."""

import re
import shlex
import sys


def quote(word: str) -> str:
    """In double quotes, which Windows' shells take too, unless a POSIX shell would look inside them."""
    if re.fullmatch(r"[\w@+=:,./-]+", word):
        return word
    if sys.platform == "win32" or not re.search(r'[$`"!]|\\(\\|$)', word):
        return '"{}"'.format(word.replace('"', '""'))
    return shlex.quote(word)
