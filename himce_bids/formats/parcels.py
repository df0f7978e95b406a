"""Connectivity matrices and parcellated measures as maps."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..runtime.arrays import Array
from ..runtime.errors import DataError, HimceError, some
from ..spaces.parcels import Connectome, Nodes, Parcellation, Parcels
from .files import split_extension
from .maps import Map, MapSpace
from .sheets import Sheet, read_sheet

# The two halves of a matrix may differ by this share of its range, as rounding leaves them.
ASYMMETRY = 1e-4


class SheetSpace(Parcellation, MapSpace):
    """Nodes are matched to the `reference` by name, where both files have names."""

    def __init__(self, reference: Path, sheet: Sheet) -> None:
        self.reference, self.header, self.shape = reference, sheet.names, sheet.values.shape
        count = len(sheet.values)
        self.nodes = Nodes(sheet.names or [str(number + 1) for number in range(count)])
        self.size = count if len(self.shape) == 1 else count * (count - 1) // 2

    def holds(self, path: Path) -> bool:
        return read_sheet(path).values.shape == self.shape

    def _sheet(self, path: Path) -> Sheet:
        sheet = read_sheet(path)
        ours, theirs = self.header or [], sheet.names or []
        if sheet.values.shape == self.shape and (ours == theirs or not (ours and theirs)):
            return sheet
        if sheet.values.shape != self.shape or set(ours) != set(theirs) or len(set(ours)) < len(ours):
            odd = sorted(set(ours) ^ set(theirs)) if ours and theirs and not ours[-1].isdecimal() else ""
            raise DataError(
                f"{path} has other nodes ({len(sheet.values)}) than {self.reference.name} ({len(self.nodes.names)})"
                f"{f': they differ in {some(odd)}' * bool(odd)}. Give every file all parcels of one atlas, with n/a "
                "for "
                "those that a subject lacks. giga_connectome drops such parcels, so look for them in the subject's "
                "dseg."
            )
        order = np.array(list(map(theirs.index, ours)))
        there, back = (np.ix_(*[own] * len(self.shape)) for own in (order, np.argsort(order)))
        return Sheet(ours, sheet.values[there], lambda values: sheet.render(values[back]))


class ParcelFiles(Parcels, SheetSpace):
    def read(self, path: Path) -> Map:
        sheet, extension = self._sheet(path), split_extension(path.name)[1]
        return Map(sheet.values.copy(), lambda values, derived: {extension: sheet.render(values)}, extension)


class MatrixFiles(Connectome, SheetSpace):
    def read(self, path: Path) -> Map:
        """A file may hold only one triangle, and then gets only that back."""
        sheet, extension, sides = self._sheet(path), split_extension(path.name)[1], [self.ends, self.ends[::-1]]
        halves = [np.where(np.isfinite(half := sheet.values[*side]), half, np.nan) for side in sides]
        filled = [at for at, half in enumerate(halves) if np.nan_to_num(half).any()] or [0, 1]
        edges = halves[filled[0]]
        tolerance = ASYMMETRY * abs(np.nan_to_num(edges)).max(initial=0)
        if len(odd := np.flatnonzero(~np.isclose(edges, halves[filled[-1]], 0, tolerance, equal_nan=True))):
            raise DataError(
                f"{path} is not symmetric, as between "
                f"{' and '.join(self.nodes.names[node] for node in self.ends[:, odd[0]])}. "
                "Directed matrices are not supported: symmetrise them, or put their cells into a table for `himce "
                "table`."
            )

        def encode(values: Array, derived: str | None) -> dict[str, bytes]:
            matrix, changed = sheet.values.copy(), (values != edges) & (np.isfinite(values) | np.isfinite(edges))
            for at in filled:
                matrix[*sides[at][:, changed]] = values[changed]
            # A node that has come back gets the diagonal that the others have.
            if np.isfinite(diagonal := matrix.diagonal()).any():
                back = np.isnan(diagonal)
                back &= back.any() and self.lacking(np.isfinite(edges)) & ~self.lacking(np.isfinite(values))
                np.fill_diagonal(matrix, 0 if derived else np.where(back, np.nanmedian(diagonal), diagonal))
            return {extension: sheet.render(matrix)}

        empty = self.lacking(np.nan_to_num(edges) != 0)[self.ends].any(0)
        return Map(edges.copy(), encode, extension, empty=np.asarray(empty))


def open_sheets(paths: Sequence[Path]) -> SheetSpace:
    """With the nodes of most files, so that errors blame the odd ones out."""
    sheets = {}
    for path in paths[:: len(paths) // 5 + 1]:
        with suppress(HimceError):
            sheets[path] = read_sheet(path)
    sheets = sheets or {paths[0]: read_sheet(paths[0])}
    kinds = {path: (sheet.values.shape, *(sheet.names or ())) for path, sheet in sheets.items()}
    path = max(kinds, key=lambda own: Counter(kinds.values())[kinds[own]])
    return (ParcelFiles if sheets[path].values.ndim == 1 else MatrixFiles)(path, sheets[path])


def nearest_definite(matrix: Array) -> Array:
    """With its eigenvalues raised just above zero, and its diagonal kept; unchanged if none is negative."""
    rows = np.ix_(*[np.flatnonzero(np.isfinite(matrix).sum(0) > 1)] * 2)
    part, result = matrix[rows], matrix.copy()
    if not np.isfinite(part).all() or (part.diagonal() <= 0).any() or not np.allclose(part, part.T):
        raise DataError("--positive-definite needs full matrices of correlations or covariances, with their diagonal.")
    values, vectors = np.linalg.eigh(part)
    if values[0] <= 0:
        raised = vectors * np.maximum(values, 1e-6 * values.mean()) @ vectors.T
        scale = np.sqrt(part.diagonal() / raised.diagonal())
        result[rows] = (raised + raised.T) / 2 * np.outer(scale, scale)
        np.fill_diagonal(result, matrix.diagonal())
    return result
