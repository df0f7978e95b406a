"""Which maps the user asked for. A filter file means what it does to fMRIPrep and pybids."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...formats.files import read_json
from ...runtime.errors import DataError, UsageError, some
from ...runtime.events import Events
from .names import ACQUISITION, File, short_key

# The entries of fMRIPrep's, QSIPrep's, ASLPrep's and XCP-D's filter files, and the folder of the maps that derive from
# each. No map derives from those with an empty one.
ENTRIES = {"bold": "func", "t1w": "anat", "dwi": "dwi", "asl": "perf", "pet": "pet", "fmap": "fmap"}
_OTHER_INPUTS = re.compile(r"t2w|flair|sbref|roi|mask|m0scan|anat_.*|template_.*")
# How pybids's constants are written in such a file.
_CONSTANTS: dict[str, list[str | None]] = {"NONE": [None], "ANY": ["*"], "REQUIRED": ["*"], "OPTIONAL": [None, "*"]}


@dataclass(frozen=True)
class Query:
    """The allowed `values` of entities, where None is "absent" and "*" is "present", for the files of an `entry`."""

    values: Mapping[str, Sequence[str | None]]
    entry: str = ""
    patterns: Sequence[str] = ()  # the entities whose values are regular expressions

    def covers(self, file: File) -> bool:
        if self.entry in ENTRIES:
            return file.entities.get("datatype", "func" if "task" in file.entities else "anat") == ENTRIES[self.entry]
        return not _OTHER_INPUTS.fullmatch(self.entry)

    def matches(self, file: File) -> bool:
        def same(key: str, wanted: str | None) -> bool:
            value = (file.identity | file.entities | {"extension": file.extension}).get(key)
            if value is None or wanted is None or wanted == "*":
                return (value is None) == (wanted is None)
            if key in self.patterns:
                return bool(re.search(wanted, value, re.IGNORECASE))
            numbers = value.isdecimal() and wanted.isdecimal()
            return int(value) == int(wanted) if numbers else value.lstrip(".") == wanted.lstrip(".")

        return all(any(same(key, choice) for choice in wanted) for key, wanted in self.values.items())


def matches_file(file: File, queries: Sequence[Query]) -> bool:
    """The first query is the command line's. It alone judges the files that no entry is about."""
    return any(query.matches(file) for query in [own for own in queries[1:] if own.covers(file)] or queries[:1])


def singles_out(queries: Sequence[Query], file: File, others: Sequence[File]) -> bool:
    """Whether the user named a value that the file has, and none of the others."""
    asked = [Query({key: [value]}) for query in queries for key, values in query.values.items() for value in values]
    return any(one.matches(file) and not any(map(one.matches, others)) for one in asked)


def _choices(value: Any) -> list[str | None]:
    if isinstance(value, list):
        return [choice for item in value for choice in _choices(item)]
    constant = re.fullmatch(r"<?Query\.([A-Z]+)(: \d>)?", str(value))
    return _CONSTANTS.get(constant[1] if constant else "", [value if value is None else str(value)])


def _entry(name: str, content: Mapping[str, Any], base: Query, path: Path | None) -> Query:
    values = {short_key(key): _choices(value) for key, value in content.items() if key != "regex_search"}
    if name in ENTRIES and [str(suffix).lower() for suffix in values.get("suffix", ())] == [name]:
        del values["suffix"]  # that of the raw data
    patterns = [key for key in values if content.get("regex_search") and key not in base.values]
    try:
        [re.compile(text) for key in patterns for text in values[key] if text and text != "*"]
    except re.error as error:
        raise DataError(f"{path} has a faulty regular expression ({error}). Mend it, or drop regex_search.") from None
    return Query(values | dict(base.values), name, patterns)


def parse_queries(select: Sequence[str], filter_file: Path | None, sessions: Sequence[str]) -> list[Query]:
    values: dict[str, list[str | None]] = defaultdict(list)
    for item in select:
        key, equals, text = item.partition("=")
        if not equals or not key:
            raise UsageError(f"--select takes KEY=VALUE, such as contrast=faces; got {item!r}.")
        values[short_key(key)] += [value or None for value in text.split(",")]
    if sessions:
        values["ses"] += [label.removeprefix("ses-") for label in sessions]
    base, content = Query(values), {} if filter_file is None else read_json(filter_file)
    if not isinstance(content, dict):
        raise DataError(f'{filter_file} must hold a JSON object, such as {{"task": "rest"}}.')
    entries = content if all(isinstance(value, dict) for value in content.values()) else {"": content}
    queries = [base, *(_entry(name.lower(), entry, base, filter_file) for name, entry in entries.items())]
    if any("sub" in query.values for query in queries):
        raise UsageError("Choose subjects with --participant-label or --exclude-participant, not by a filter.")
    return queries


def warn_of_unknown(queries: Sequence[Query], joined: Sequence[str], files: Sequence[File], events: Events) -> None:
    known = {*ACQUISITION, "space", "res", "den", "desc", "hemi", "datatype", "extension"}
    known |= {key for file in files for key in file.identity}
    if unknown := sorted({*map(short_key, joined), *(key for query in queries for key in query.values)} - known):
        events.warn(f"No file has the entity {some(unknown)}, which a filter or --join names. Check its spelling.")
    if odd := [
        own.entry for own in queries if own.entry not in ("", *ENTRIES) and not _OTHER_INPUTS.fullmatch(own.entry)
    ]:
        events.warn(f"The filter file's entry {some(odd)} is none of {some(ENTRIES)}, so it was applied to all maps.")
