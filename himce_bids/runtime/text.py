"""Names in the forms in which they are matched, and put into file names."""

import re


def fold(name: str) -> str:
    """A name without letter case, spaces or punctuation, for matching."""
    return re.sub(r"[\s_.\-]", "", name).casefold()


def alphanumeric(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", text)
