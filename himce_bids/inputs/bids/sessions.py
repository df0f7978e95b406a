"""The same series in several sessions."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeVar

from ...cohort.design.visits import session_order
from .names import JOINED

T = TypeVar("T")


def by_session(items: Iterable[T], describe: Callable[[T], tuple[Mapping[str, str], str]]) -> list[list[T]]:
    """Group series, given their entities and kind, in the order of their sessions.

    Sessions may label their runs and acquisitions in different ways, as long as none has two.
    """

    def grouped(members: Iterable[T], ignored: Collection[str]) -> list[list[T]]:
        groups = defaultdict(list)
        for item in sorted(members, key=lambda own: session_order(describe(own)[0].get("ses", ""))):
            entities, kind = describe(item)
            rest = frozenset(pair for pair in entities.items() if pair[0] not in ignored or "ses" not in entities)
            groups[rest, kind, "ses" in entities].append(item)
        return list(groups.values())

    return [
        group
        for family in grouped(items, JOINED)
        for group in (
            [family]
            if len({describe(own)[0].get("ses") for own in family}) == len(family)
            else grouped(family, ["ses"])
        )
    ]


def name_across(names: Sequence[str]) -> str:
    """What the names of several sessions' series share."""
    shared = [part for part in names[0].split("_") if all(part in name.split("_") for name in names)]
    return "_".join(["ses-all", *shared])
