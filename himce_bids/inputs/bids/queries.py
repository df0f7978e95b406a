"""Which maps the user asked for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...formats.files import read_json
from ...runtime.errors import DataError, UsageError
from .names import File, short_key

# Entity -> allowed values. None stands for "absent" and "*" for "present".
Query = Mapping[str, Sequence[str | None]]


def _matches(entities: Mapping[str, str], extension: str, query: Query) -> bool:
    def same(key: str, value: str | None, wanted: str | None) -> bool:
        if key == "extension":
            return extension.lstrip(".") == str(wanted).lstrip(".")
        if value is None or wanted is None:
            return value == wanted
        return wanted in ("*", value) or (value.isdecimal() and wanted.isdecimal() and int(value) == int(wanted))

    return all(any(same(key, entities.get(key), choice) for choice in wanted) for key, wanted in query.items())


def matches_file(file: File, queries: Sequence[Query]) -> bool:
    return any(_matches(file.identity | file.entities, file.extension, query) for query in queries)


def singles_out(queries: Sequence[Query], file: File, others: Sequence[File]) -> bool:
    """Whether the user named a value that the file has, and none of the others."""
    asked = [[{key: [value]}] for query in queries for key, values in query.items() for value in values]
    return any(matches_file(file, one) and not any(matches_file(other, one) for other in others) for one in asked)


def parse_queries(select: Sequence[str], filter_file: Path | None, sessions: Sequence[str]) -> list[Query]:
    """One query, or one per entry of a filter file in fMRIPrep's nested form."""
    base: dict[str, list[str | None]] = defaultdict(list)
    for item in select:
        key, equals, values = item.partition("=")
        if not equals or not key:
            raise UsageError(f"--select takes KEY=VALUE, such as contrast=faces; got {item!r}.")
        base[short_key(key)] += [value or None for value in values.split(",")]
    if sessions:
        base["ses"] += [label.removeprefix("ses-") for label in sessions]
    content = {} if filter_file is None else read_json(filter_file)
    if not isinstance(content, dict):
        raise DataError(f'{filter_file} must hold a JSON object, such as {{"task": "rest"}}.')
    nested = content and all(isinstance(value, dict) for value in content.values())
    queries: list[Query] = [
        {
            short_key(key): [
                choice if choice is None else str(choice) for choice in (value if isinstance(value, list) else [value])
            ]
            for key, value in entry.items()
        }
        | base
        for entry in (content.values() if nested else [content])
    ]
    if any("sub" in query for query in queries):
        raise UsageError("Choose subjects with --participant-label or --exclude-participant, not by a filter.")
    return queries
