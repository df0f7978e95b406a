"""Every automatic decision, kept for the report and sent to the log, and the progress of long steps."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field

log = logging.getLogger("himce_bids")
log.addHandler(logging.NullHandler())  # the Python interface raises its own warnings
# Progress that the terminal shows even without --verbose.
STATUS = logging.INFO + 5
logging.addLevelName(STATUS, "STATUS")


@contextmanager
def timed(stage: str) -> Iterator[None]:
    start = time.monotonic()
    yield
    log.info(f"{stage} took {time.monotonic() - start:.1f} s.")


@dataclass
class Events:
    """`details` are too many for the report's list, such as one line per subject. `quiet` ones are only kept."""

    items: list[dict[str, str]] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

    quiet: bool = False

    def _add(self, level: int, text: str) -> None:
        item = {"level": logging.getLevelName(level).lower(), "text": text}
        if item not in self.items:
            self.items.append(item)
            log.log(logging.DEBUG if self.quiet else level, text)

    @property
    def warnings(self) -> list[str]:
        return [item["text"] for item in self.items if item["level"] == "warning"]

    def note(self, text: str) -> None:
        self._add(logging.INFO, text)

    def detail(self, text: str) -> None:
        self.details.append(text)
        log.info(text)

    def warn(self, text: str) -> None:
        self._add(logging.WARNING, text)


# (description, total) -> a context that gives a function to call once per finished item.
Progress = Callable[[str, int], AbstractContextManager[Callable[[], None]]]


@contextmanager
def no_progress(description: str, total: int) -> Iterator[Callable[[], None]]:
    yield lambda: None
