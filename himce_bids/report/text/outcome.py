"""What the terminal says at the end of a command."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Outcome:
    """`failed` is whether any block failed numerically."""

    lines: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)
    failed: bool = False

    @classmethod
    def joined(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        whole = cls()
        for outcome in outcomes:
            whole.lines += outcome.lines
            whole.concerns += [text for text in outcome.concerns if text not in whole.concerns]
            whole.failed |= outcome.failed
        return whole
