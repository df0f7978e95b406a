"""The completed copies of a map, which are stored in full or compactly.

A compact output has one folder, draws/, laid out as an imputation's. In place of each map it holds the draws, and a
compressed blank that keeps the file's header. The subject's desc-mean map has the observed values, and its
desc-imputed mask says where the draws go, in the order of the QC maps' locations.
"""

import io
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np
from isal import igzip

from ...formats.files import image_files
from ...formats.maps import Map, MapSpace
from ...formats.spaces import open_space
from ...inputs.bids.names import File
from ...runtime.arrays import Array
from ...runtime.atomic import write_bytes
from .names import BLANK, DRAWS, IMPUTED_MASK, MEAN, imputation_folders, summary_path, with_extension


def save(folder: Path, stem: PurePosixPath, parts: dict[str, bytes]) -> None:
    # A pair's header goes last, as tools find the pair by it.
    for extension in sorted(parts, key=lambda ending: ending == ".hdr"):
        write_bytes(folder / with_extension(stem, extension), parts[extension])


@dataclass(frozen=True)
class Copies:
    out: Path
    m: int
    compact: bool

    @cached_property
    def folders(self) -> list[Path]:
        return [self.out / DRAWS] if self.compact else imputation_folders(self.out, self.m)

    def files(self, file: File) -> list[Path]:
        """Those that hold a map's draws."""
        if self.compact:
            return [self.out / DRAWS / file.sibling(".npy")]
        return [part for folder in self.folders for part in image_files(folder / file.relative)]

    def write(self, file: File, source: Map, locations: Array, draws: Array) -> None:
        if not self.compact:
            for folder, parts in zip(self.folders, source.copies(locations, draws), strict=True):
                save(folder, file.sibling(), parts)
            return
        np.save(content := io.BytesIO(), np.ascontiguousarray(draws, source.values.dtype))
        blanks = source.encode(np.zeros_like(source.values), None)
        parts = {ending + BLANK: igzip.compress(blank, mtime=0) for ending, blank in blanks.items()}
        save(self.folders[0], file.sibling(), parts | {".npy": content.getvalue()})

    def _parts(self, file: File, space: MapSpace) -> tuple[Array, Array, Array]:
        mean, mask = (space.read(self.out / summary_path(file, *kind)).values for kind in (MEAN, IMPUTED_MASK))
        return mean, np.flatnonzero(mask > 0), np.load(self.files(file)[0], mmap_mode="r")

    def read(self, file: File, space: MapSpace, number: int) -> Array:
        """The values of one copy, counted from 0."""
        if not self.compact:
            return space.read(self.folders[number] / file.relative).values
        values, locations, draws = self._parts(file, space)
        values[locations] = draws[number]
        return values

    def draws_at(self, file: File, space: MapSpace, locations: Array, numbers: range | None = None) -> Array:
        """The values (copies, locations) of some copies, or of all, at ascending locations."""
        numbers = numbers or range(self.m)
        if not self.compact:
            return np.array([self.read(file, space, number)[locations] for number in numbers])
        values, imputed, draws = self._parts(file, space)
        found, drawn = np.tile(values[locations], (len(numbers), 1)), np.isin(locations, imputed, kind="table")
        found[:, drawn] = draws[numbers.start : numbers.stop, np.searchsorted(imputed, locations[drawn])]
        return found

    def expand(self, file: File, reference: Path, numbers: list[int]) -> list[dict[str, bytes]]:
        """The files of some copies of a compact map, as a full output has them. `reference` is a QC map."""
        with tempfile.TemporaryDirectory() as scratch:
            for blank in (self.folders[0] / file.relative).parent.iterdir():
                if blank.name.startswith(f"{file.stem}.") and blank.name.endswith(BLANK):
                    Path(scratch, blank.name.removesuffix(BLANK)).write_bytes(igzip.decompress(blank.read_bytes()))
            space = open_space(file.kind, [reference, Path(scratch, file.relative.name)])
            values, locations, draws = self._parts(file, space)
            blank_map = space.read(Path(scratch, file.relative.name))
            return list(blank_map.with_values(values).copies(locations, draws[numbers]))
