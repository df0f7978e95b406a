"""Find files by a path with {subject}, and perhaps {session} and wildcards."""

import glob
import os
import re
from pathlib import Path

from ...runtime.errors import MissingInput, UsageError
from .sources import ENDINGS, Source, header_of, split_selector

_PARTS = re.compile(r"(\{\w*\}|\*\*/|\*|\?|\[lr\])")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]", "[lr]": "[lr]"}


def find_files(pattern: str, flag: str) -> list[tuple[dict[str, str], Source]]:
    """Each file that fits, with the text that stands for the placeholders."""
    text, selector = split_selector(pattern)
    wild, exact, named = "", "", set()
    for part in _PARTS.split(os.path.normpath(Path(text).expanduser())):
        if part.startswith("{") and _PARTS.fullmatch(part):
            if part not in ("{subject}", "{session}"):
                raise UsageError(f"{flag} knows only {{subject}} and {{session}}, not {part}. Write * for other text.")
            wild += "*" * (not wild.endswith("*"))
            exact += f"(?P={part[1:-1]})" if part in named else f"(?P<{part[1:-1]}>[^/]+?)"
            named.add(part)
        else:
            wild += (part if part in _WILDCARDS else glob.escape(part)) * (part != "*" or not wild.endswith("*"))
            exact += _WILDCARDS.get(part) or re.escape(part)
    for ending in ENDINGS:
        found = {
            header_of(Path(name)): match.groupdict()
            for name in sorted(glob.glob(wild + ending, recursive=True))  # noqa: PTH207
            if (match := re.fullmatch(exact + re.escape(ending), name)) and not Path(name).is_dir()
        }
        if found:
            return [(fields, Source(path, selector)) for path, fields in found.items()]
    raise MissingInput(f"No file fits {flag} {text}. Check the path, and put it in quotes.")
