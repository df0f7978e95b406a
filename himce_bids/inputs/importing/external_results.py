"""Effect and variance maps that another tool made on each imputation."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...formats.files import kind_of
from ...formats.maps import Map
from ...formats.spaces import open_space
from ...formats.surfaces import side_of
from ...inference.rubin import Moments
from ...runtime.arrays import Array
from ...runtime.errors import DataError, UsageError, some
from ...runtime.events import Events
from .packages import spread_kind, variance_of
from .sources import Source, completed_name, split_selector


@dataclass(frozen=True)
class ExternalResults:
    """At the locations `inside`: the mean effect, and its variance within and between the imputations."""

    like: Map
    inside: Array
    effect: Array
    within: Array
    between: Array


def _readable(path: Path, scratch: Path) -> Path:
    """A sub-brick, or a file in AFNI's or FreeSurfer's format, is converted first."""
    if path.exists() and (".nii" in path.suffixes or path.suffix in (".gii", ".hdr", ".img", ".tsv")):
        return path
    source = _source(path)
    (converted := scratch / f"{len(list(scratch.iterdir()))}{source.bundle.extension}").write_bytes(
        source.bundle.encode(source.values(), side_of(source.path) if source.bundle.kind == "gifti" else None)
    )
    return converted


def _source(path: Path) -> Source:
    name, selector = (str(path), None) if path.exists() else split_selector(str(path))
    return Source(completed_name(Path(name)) or Path(name), selector)


def read_external_results(
    effects: Sequence[Path], spreads: Sequence[Path], kind: str, events: Events
) -> ExternalResults:
    if len(effects) != len(spreads) or len(effects) < 2:
        raise UsageError(
            f"Give one effect map and one of --{kind} for each of at least 2 imputations; got "
            f"{len(effects)} and {len(spreads)}."
        )
    if len({path.absolute() for path in (*effects, *spreads)}) < 2 * len(effects):
        raise UsageError("A map is listed twice. Give each imputation's own maps, once.")
    if (named := spread_kind(_source(spreads[0])) or kind) != kind:
        events.warn(
            f"By its name, {spreads[0].name} holds {named.replace('-', ' ')}, so --{kind} was taken for --{named}."
        )
    with tempfile.TemporaryDirectory() as scratch:
        files = {path: _readable(path, Path(scratch)) for path in (*effects, *spreads)}
        space = open_space(kind_of(files[effects[0]].name), [files[path] for path in effects])
        moments, within, inside = Moments(), np.zeros(space.size), np.ones(space.size, bool)
        for pair in zip(effects, spreads, strict=True):
            effect, spread = (space.read(files[path]).values.astype(float) for path in pair)
            variance = variance_of(effect, spread, named, pair[1])
            valid = np.isfinite(effect) & np.isfinite(variance) & (variance > 0)
            inside &= valid
            moments.add(np.where(valid, effect, 0)[:, None])
            within += np.where(valid, variance, 0) / len(effects)
        like = space.read(files[effects[0]])
    if not inside.any():
        raise DataError(f"No location has an effect and a positive variance in all of {some(effects, 2)}.")
    return ExternalResults(like, inside, moments.mean[inside, 0], within[inside], moments.covariance[inside, 0, 0])
