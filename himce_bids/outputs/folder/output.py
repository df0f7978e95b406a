"""The output folder: who may write there, what was written, and which subjects are finished.

Files are recorded before they are written, so --overwrite removes them all, and nothing else, even after a kill.
"""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ...runtime.atomic import PARTIAL, write_bytes
from ...runtime.errors import CannotCreate, MissingInput, some
from .names import EACH_IMPUTATION, imputation_folders
from .record import RECORD, AnalysisRecord, DamagedRecord, RunRecord, read_record, stand_in_record


def _differences(old: Any, new: Any, name: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        keys = sorted(old.keys() | new.keys())
        return [found for key in keys for found in _differences(old.get(key), new.get(key), f"{name} {key}".strip())]
    short = len(f"{old}{new}") < 50
    return [] if old == new else [f"{name} ({old} before, {new} now)" if short else name]


class Output:
    """One job's hold on an output folder. Jobs with the same `identity` may share it."""

    def __init__(self, root: Path, work_root: Path | None = None) -> None:
        self.root, self.work_root = root, work_root
        self.job = uuid.uuid4().hex[:12]
        self._lock = FileLock(root / "logs" / ".lock")
        self._jobs = root / "logs" / ".jobs"
        self._held = ExitStack()

    def __enter__(self) -> "Output":
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    @contextmanager
    def record(self) -> Iterator[RunRecord]:
        """The record, for this job alone to change."""
        with self._lock:
            record = read_record(self.root)
            if record is None:
                raise MissingInput(f"{self.root / RECORD} was removed during the run. Run the participant level again.")
            yield record
            record.write(self.root)

    def _join(self) -> None:
        """Hold a lock that the system frees when this process dies, so that others can tell it is alive."""
        mark = self._jobs / self.job
        self._held.callback(mark.unlink, missing_ok=True)
        self._held.enter_context(FileLock(mark))

    def _others_running(self) -> bool:
        for mark in self._jobs.glob("*"):
            if mark.name != self.job:
                try:
                    with FileLock(mark, timeout=0):
                        mark.unlink(missing_ok=True)
                except Timeout:
                    return True
        return False

    def paths(self, names: Iterable[str], m: int) -> Iterator[Path]:
        for name in names:
            if name.startswith(EACH_IMPUTATION):
                yield from (folder / name.removeprefix(EACH_IMPUTATION) for folder in imputation_folders(self.root, m))
            elif not Path(name).is_absolute():
                yield self.root / name

    def _refuse_foreign(self, names: Iterable[str], m: int, record: RunRecord | None) -> None:
        recorded = set(self.paths(record.files, record.imputations)) if record else set()
        foreign = [path for path in self.paths(names, m) if path not in recorded and os.path.lexists(path)]
        if foreign:
            raise CannotCreate(
                f"{some(foreign, 3)} would be overwritten, and himce-bids did not write it. Choose "
                "an empty output folder."
            )

    def _remove(self, names: Iterable[str], m: int) -> None:
        root, folders = self.root.resolve(), set()
        for path in self.paths(names, m):
            if path.parent.resolve().is_relative_to(root):
                path.unlink(missing_ok=True)
                folders |= {folder for folder in path.parents if self.root in folder.parents}
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):  # it holds files of the user's
                folder.rmdir()

    def _earlier(self, wanted: RunRecord, overwrite: bool) -> RunRecord | None:
        try:
            return read_record(self.root) or stand_in_record(self.root, wanted)
        except DamagedRecord as error:
            if overwrite and (record := stand_in_record(self.root, wanted)):
                return record
            raise CannotCreate(str(error)) from None

    def _check(self, wanted: RunRecord, overwrite: bool) -> RunRecord | None:
        """Raise if this run may not use the folder. Returns the folder's record."""
        record = self._earlier(wanted, overwrite)
        changed = _differences(record.identity, wanted.identity) if record else []
        changed = [f"{RECORD}, which is lost"] if record and "record" in record.identity else changed
        if changed and not overwrite:
            raise CannotCreate(
                f"{self.root} holds a run that differs in: {some(changed, 5)}. Choose another "
                "output folder, or replace that run with --overwrite."
            )
        self._refuse_foreign(wanted.files, wanted.imputations, record)
        return record

    def _clear(self, record: RunRecord) -> None:
        replace(record, finished=[]).write(self.root)
        # Descriptions go first, so that a half-removed dataset does not look like one.
        self._remove(sorted(record.files, key=lambda name: "dataset_description" not in name), record.imputations)
        self._remove_work(record.fingerprint)

    def claim(self, wanted: RunRecord, overwrite: bool) -> RunRecord:
        """Join the folder's run if it is the wanted one, or else start anew. Returns the folder's record."""
        if not (self.root / RECORD).parent.exists():
            self._refuse_foreign(wanted.files, wanted.imputations, self._earlier(wanted, overwrite))
        try:
            self._jobs.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CannotCreate(f"{self.root} cannot be created ({error.strerror}). Choose another folder.") from None
        self.work = self._work(wanted.fingerprint)
        with self._lock:
            record = self._check(wanted, overwrite) or wanted
            self._join()
            if not self._others_running():
                for partial in self.root.rglob(f".*{PARTIAL}"):
                    partial.unlink(missing_ok=True)
                for stale in self.work.glob("job-*"):
                    shutil.rmtree(stale, ignore_errors=True)
            elif record.fingerprint != wanted.fingerprint:
                raise CannotCreate(
                    f"Another job with other settings is still writing to {self.root}. Wait for "
                    "it, or choose another output folder."
                )
            if record.fingerprint != wanted.fingerprint:
                self._clear(record)
                record = wanted
            record.write(self.root)
        self.scratch = self.work / f"job-{self.job}"
        self._held.callback(shutil.rmtree, self.scratch, ignore_errors=True)
        return record

    def visit(self) -> None:
        """Keep the folder's run from being replaced while this job reads it."""
        self._jobs.mkdir(parents=True, exist_ok=True)
        with self._lock:
            self._join()
        self.scratch = self._work(self.job)
        self._held.callback(self._remove_work, self.job)

    def replace_analysis(self, name: str, analysis: AnalysisRecord, contents: Mapping[str, bytes]) -> None:
        """Write a group analysis's files, in place of those that it had before."""
        with self.record() as record:
            earlier = record.group.pop(name, None)
        with self.record() as record:
            stale = set(earlier.files if earlier else ()) & set(record.files)
            self._refuse_foreign(analysis.files, 0, record)
            self._remove(stale, 0)
            record.files = sorted(set(record.files) - stale | set(analysis.files))
        for path, content in contents.items():
            write_bytes(self.root / path, content)
        with self.record() as record:
            record.group[name] = analysis

    def _work(self, fingerprint: str) -> Path:
        # Runs with different outputs may share a work folder, and must not clear each other's checkpoints.
        place = hashlib.sha256(os.fsencode(self.root.resolve())).hexdigest()[:8]
        return (self.work_root / f"himce-{place}" if self.work_root else self.root / "work") / f"run-{fingerprint}"

    def _remove_work(self, fingerprint: str) -> None:
        shutil.rmtree(self._work(fingerprint), ignore_errors=True)
        with suppress(OSError):
            self._work(fingerprint).parent.rmdir()

    def leave(self, everything_finished: bool) -> None:
        """The last job out of a finished run removes the checkpoints."""
        with self.record() as record:
            self._held.close()
            if everything_finished and not self._others_running():
                self._remove_work(record.fingerprint)
