"""Choose the reader for a series' files."""

from collections.abc import Sequence
from pathlib import Path

from .files import SHEET_KINDS
from .maps import MapSpace
from .parcels import open_sheets
from .surfaces import Cifti, Gifti
from .volumes import Grid


def open_space(
    kind: str, paths: Sequence[Path], meshes: Sequence[Path] = (), template: str = "", hemisphere: str | None = None
) -> MapSpace:
    """The space of a series: for volumes, the lattice that most of its maps are on."""
    if kind in SHEET_KINDS:
        return open_sheets(paths)
    if kind == "volume":
        return Grid.enclosing(paths)
    return Cifti(paths[0], meshes, template) if kind == "cifti" else Gifti(paths[0], meshes, template, hemisphere)
