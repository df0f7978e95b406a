"""Where finished patches are kept: in memory, or as checkpoints that outlive the process."""

import json
import threading
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .arrays import Array
from .atomic import atomic_write


@dataclass(frozen=True)
class PatchResult:
    """Draws (chains, cells) for a patch's core, for the cohort and then each rehearsal; none if it failed."""

    draws: list[Array] = field(default_factory=list)
    info: dict[str, Any] = field(default_factory=dict)


class Checkpoints(Protocol):
    def has(self, index: int) -> bool: ...

    def put(self, index: int, result: PatchResult) -> None: ...

    def draws(self, index: int, run: int) -> Array: ...

    def info(self, index: int) -> dict[str, Any]: ...


class MemoryCheckpoints:
    def __init__(self) -> None:
        self.results: dict[int, PatchResult] = {}

    def has(self, index: int) -> bool:
        return index in self.results

    def put(self, index: int, result: PatchResult) -> None:
        self.results[index] = result

    def draws(self, index: int, run: int) -> Array:
        return self.results[index].draws[run]

    def info(self, index: int) -> dict[str, Any]:
        return self.results[index].info


class FolderCheckpoints:
    """One file per patch. Jobs may share a folder: they compute the same bytes and replace atomically."""

    def __init__(self, folder: Path, cache_bytes: int) -> None:
        self.folder, self.cache_bytes = folder, cache_bytes
        self._cache: dict[tuple[int, int], Array] = {}
        self._cached, self._lock = 0, threading.Lock()
        self._infos: dict[int, dict[str, Any]] = {}

    def _path(self, index: int) -> Path:
        return self.folder / f"patch-{index:06d}.npz"

    def _remember(self, key: tuple[int, int], draws: Array) -> None:
        with self._lock:
            self._cached += draws.nbytes * (key not in self._cache)
            self._cache[key] = draws
            while self._cached > self.cache_bytes and self._cache:
                self._cached -= self._cache.pop(next(iter(self._cache))).nbytes

    def has(self, index: int) -> bool:
        """Whether an intact checkpoint exists; one that a power cut damaged is computed again."""
        if index not in self._infos:
            try:
                with zipfile.ZipFile(self._path(index)) as archive:
                    if archive.testzip() is not None:
                        return False
                    self._infos[index] = json.loads(str(np.load(archive.open("info.npy"))))
            except (FileNotFoundError, zipfile.BadZipFile, KeyError):
                return False
        return True

    def put(self, index: int, result: PatchResult) -> None:
        with atomic_write(self._path(index)) as file:
            np.savez(file, *result.draws, info=json.dumps(result.info))
        self._infos[index] = result.info
        for run, draws in enumerate(result.draws):
            self._remember((index, run), draws)

    def draws(self, index: int, run: int) -> Array:
        draws = self._cache.get((index, run))
        if draws is None:
            with np.load(self._path(index)) as archive:
                draws = archive[f"arr_{run}"]
            self._remember((index, run), draws)
        return draws

    def info(self, index: int) -> dict[str, Any]:
        return self._infos[index]
