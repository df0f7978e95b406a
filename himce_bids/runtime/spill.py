"""Lists and tables with a row per subject, which move to disk once they outgrow a budget."""

import pickle
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from scipy import sparse

from .arrays import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Spill:
    """Each store may hold `budget` bytes in memory, and keeps the rest in `folder`. Without one, all is in memory."""

    budget: int = 0
    folder: Path | None = None

    def made_folder(self) -> Path:
        assert self.folder is not None
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder

    def array(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """An empty one, in a nameless file if it is over the budget."""
        if not self.folder or np.prod(shape) * np.dtype(dtype).itemsize <= self.budget:
            return np.empty(shape, dtype)
        with tempfile.TemporaryFile(dir=self.made_folder()) as file:
            return np.asarray(np.memmap(file, dtype, "w+", shape=shape))

    def below(self, name: str) -> "Spill":
        return Spill(self.budget, self.folder and self.folder / name)

    def shelf(self, items: Iterable[T] = ()) -> "Shelf[T]":
        shelf: Shelf[T] = Shelf(self)
        for item in items:
            shelf.append(item)
        return shelf


IN_MEMORY = Spill()


class Shelf(Sequence[T]):
    """A list that only grows, and whose items must not be changed. Threads may read it side by side."""

    def __init__(self, spill: Spill) -> None:
        self.spill, self._room, self._lock = spill, spill.budget, threading.Lock()
        self._held: list[T] = []
        self._ends = [0]

    @cached_property
    def _file(self) -> IO[bytes]:
        """It has no name, so nobody else can write what is unpickled from it, and it goes with the process."""
        file = tempfile.TemporaryFile(dir=self.spill.made_folder())  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def append(self, item: T) -> None:
        content = pickle.dumps(item, pickle.HIGHEST_PROTOCOL) if self.spill.folder else b""
        self._room -= len(content)
        if self._room >= 0:
            self._held.append(item)
            return
        with self._lock:
            self._file.seek(self._ends[-1])
            self._ends.append(self._ends[-1] + self._file.write(content))

    def __len__(self) -> int:
        return len(self._held) + len(self._ends) - 1

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Mapped(self.__getitem__, range(len(self))[index])
        at = range(len(self))[index] - len(self._held)
        if at < 0:
            return self._held[at]
        with self._lock:
            self._file.seek(self._ends[at])
            content = self._file.read(self._ends[at + 1] - self._ends[at])
        return pickle.loads(content)


class Mapped(Sequence[T]):
    """A function's results for the items of a sequence, computed whenever one is asked for."""

    def __init__(self, function: Callable[[Any], T], items: Sequence[Any]) -> None:
        self.function, self.items = function, items

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return (
            Mapped(self.function, self.items[index]) if isinstance(index, slice) else self.function(self.items[index])
        )


class Columns:
    """The `needed` columns of n subjects, written subject by subject and read by columns."""

    def __init__(self, n: int, needed: Array, dtype: Any, spill: Spill, rows: Iterable[Array] = ()) -> None:
        self.n, self.needed, self.dtype, self.spill, self._count = n, needed, dtype, spill, 0
        self._batch = max(spill.budget // (len(needed) * np.dtype(dtype).itemsize + 1), 1) if spill.folder else n
        self._tiles: list[Any] = []
        for row in rows:
            self.append(row)

    def append(self, row: Array) -> None:
        at = self._count % self._batch
        if not at:
            self._tiles.append(np.empty((len(self.needed), min(self._batch, self.n - self._count)), self.dtype))
        self._tiles[-1][:, at], self._count = row, self._count + 1
        if self._batch < self.n and at + 1 == self._tiles[-1].shape[1]:
            np.save(path := self.spill.made_folder() / f"{uuid.uuid4().hex}.npy", self._tiles[-1])
            weakref.finalize(self, path.unlink, missing_ok=True)
            self._tiles[-1] = path

    def __call__(self, columns: Array) -> Array:
        at = np.searchsorted(self.needed, columns)
        tiles = (np.load(tile, mmap_mode="r") if isinstance(tile, Path) else tile for tile in self._tiles)
        return np.concatenate([tile[at].T for tile in tiles])


# Bytes that a cell takes while a tile is transposed.
CELL_BYTES = 24


class SparseTable:
    """`rows` yields each subject's columns and its values there. Runs of subjects past the budget go to disk."""

    def __init__(self, rows: Iterable[tuple[Array, Array]], p: int, dtype: Any, spill: Spill) -> None:
        self.p, self.dtype, self.spill, self.n = p, dtype, spill, 0
        self._tiles: list[tuple[int, list[Any]]] = []
        waiting: list[tuple[Array, Array]] = []
        cells = 0
        for row in rows:
            waiting.append(row)
            cells += len(row[0])
            # A tile's index has an entry per column, which must not outweigh its cells.
            if spill.folder and cells > max(spill.budget // CELL_BYTES, p):
                self._add(waiting, on_disk=True)
                waiting, cells = [], 0
        if cells:
            self._add(waiting, on_disk=False)
        else:
            self.n += len(waiting)

    def _add(self, rows: list[tuple[Array, Array]], on_disk: bool) -> None:
        starts = np.cumsum([0, *(len(columns) for columns, _ in rows)], dtype=np.int32)
        columns, values = zip(*rows, strict=True)
        parts = np.concatenate(values, dtype=self.dtype), np.concatenate(columns, dtype=np.int32), starts
        table = sparse.csr_array(parts, shape=(len(rows), self.p)).tocsc()
        arrays: list[Any] = [table.indptr, table.indices, table.data]
        if on_disk:
            paths = [self.spill.made_folder() / f"{uuid.uuid4().hex}.npy" for _ in arrays]
            for path, array in zip(paths, arrays, strict=True):
                np.save(path, array)
            arrays = paths
        self._tiles.append((self.n, arrays))
        self.n += len(rows)

    def __call__(self, columns: Array) -> Array:
        """Some columns (n, len(columns)). SciPy's indexing spends most of its time on checks."""
        dense = np.zeros((self.n, len(columns)), self.dtype)
        for first, arrays in self._tiles:
            pointers, rows, values = (np.load(a, mmap_mode="r") if isinstance(a, Path) else a for a in arrays)
            starts = pointers[columns]
            counts = pointers[columns + 1] - starts
            cells = np.arange(counts.sum()) + np.repeat(starts - counts.cumsum() + counts, counts)
            dense[first:][rows[cells], np.repeat(np.arange(len(columns)), counts)] = values[cells]
        return dense
