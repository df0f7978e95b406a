"""What the estimators share: their folder, their messages and the report."""

import html
import inspect
import io
import logging
import re
import shutil
import tarfile
import tempfile
import traceback
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from ..report.text.terminal import Outcome
from ..runtime.errors import HimceError, NumericalFailure
from ..runtime.events import log
from ..runtime.options import Invocation, Resources

_NAMES = {
    "mask": "mask_img",
    "pmm": "donors",
    "covariates": "covariate_names",
    "kind": "kinds",
    "transform": "transformation",
}
_NAMES |= {"permutations": "n_permutations", "imputations": "n_imputations"}


class Folder:
    """A temporary one lives as long as this object does, and travels with it when pickled."""

    def __init__(self, path: Any = None, archive: bytes = b"") -> None:
        self.is_temporary, self.path = path is None, Path(path or tempfile.mkdtemp(prefix="himce-")).absolute()
        if self.is_temporary:
            weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        if archive:
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(self.path, filter="data")

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.is_temporary:
            return Folder, (self.path,)
        with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as files:
            files.add(self.path, ".")
        return Folder, (None, archive.getvalue())


@dataclass(frozen=True, repr=False)
class Report:
    """The page that the commands write. A notebook shows it inline."""

    html: str

    def save_as_html(self, path: str | Path) -> None:
        Path(path).write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        size = 'width="100%" height="800" style="border: 0"'
        return f'<iframe title="himce-bids report" srcdoc="{html.escape(self.html)}" {size}></iframe>'


def seed_of(random_state: Any) -> int:
    from sklearn.utils import check_random_state

    return int(
        random_state if isinstance(random_state, int | np.integer) else check_random_state(random_state).randint(2**31)
    )


def _in_python(text: str) -> str:
    text = re.sub(r"(?<!\S)-m (\d+)", r"n_imputations=\1", text)
    return re.sub(r"(?<![\w-])--([a-z-]+)", lambda flag: _NAMES.get(flag[1], flag[1].replace("-", "_")), text)


def run(
    workflow: Callable[..., Outcome], *arguments: Any, n_jobs: int | None, dry_run: bool = False, **more: Any
) -> None:
    """What the terminal would warn of becomes Python's warnings, under the names of the parameters."""
    call = Invocation(
        Resources(joblib.effective_n_jobs(n_jobs)), dry_run=dry_run, overwrite=True, command=["MultipleImputer", "with"]
    )
    (handler := BufferingHandler(10_000)).setLevel(logging.WARNING)
    log.addHandler(handler)
    try:
        outcome = workflow(*arguments, call, **more)
    except HimceError as error:
        error.args = (_in_python(str(error)),)
        raise
    finally:
        log.removeHandler(handler)
    depth = sum(
        Path(frame.f_code.co_filename).parent == Path(__file__).parent
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    for text in dict.fromkeys([*(record.getMessage() for record in handler.buffer), *outcome.concerns]):
        warnings.warn(_in_python(text), stacklevel=depth + 1)
    if outcome.failed:
        raise NumericalFailure("Some blocks failed numerically. Look for extreme values, or try a transformation.")
