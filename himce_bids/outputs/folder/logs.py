"""The log file of a run."""

import logging
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._version import __version__
from ...runtime.events import Events, log


class _Quiet(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the write that matters, not once per log line."""


@contextmanager
def logging_to(out: Path, level: str, job: str, *earlier: Events) -> Iterator[None]:
    """Log to a new file in logs/, starting with the command and what was decided before the folder was ours."""
    path = out / "logs" / f"{time.strftime('%Y%m%dT%H%M%S')}_{level}_{job}.log"
    lines = [f"himce-bids {__version__}: {shlex.join(sys.argv)}"]
    lines += dict.fromkeys(f"{item['level'].upper()} {item['text']}" for events in earlier for item in events.items)
    lines += dict.fromkeys(f"INFO {text}" for events in earlier for text in events.details)
    path.write_text("\n".join(lines) + "\n", "utf-8", "backslashreplace")
    handler = _Quiet(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    try:
        yield
    except BaseException as error:
        handler.handle(logging.makeLogRecord({"levelname": "ERROR", "msg": f"{type(error).__name__}: {error}"}))
        raise
    finally:
        log.removeHandler(handler)
        with suppress(OSError):
            handler.close()
