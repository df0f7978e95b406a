"""A first reading of every map: is it sound, and what does it lack?"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from ...formats.files import image_files, sha256
from ...formats.maps import MapSpace
from ...runtime.arrays import Array
from ...runtime.errors import DataError, for_subjects, some
from ...runtime.events import Events
from ...runtime.options import Inputs
from ...runtime.threads import in_threads
from ...spaces.space import BrainSpace
from ..producers import Zero
from .masks import MaskChoice, masks_for, subject_mask
from .names import File
from .series import Series

SAMPLED = 500


@dataclass(frozen=True)
class ScannedMap:
    """One map's masks, digests of its content and its files, its type, and the range of its observed values.

    `cut` counts the non-zero values outside the chosen masks, which are not used if they are `doubted`. `zeros`
    counts the zeros inside them. `sample` holds its values at a few locations, the same for all maps.
    """

    choice: MaskChoice
    doubted: bool
    cut: int
    zeros: int
    digest: str
    checksum: int
    sources: dict[Path, str]
    dtype: Any
    low: float
    high: float
    sample: Array
    _seen: bytes
    _size: int

    @property
    def masks(self) -> list[File]:
        return [] if self.doubted else self.choice.masks

    @property
    def seen(self) -> Array:
        return np.unpackbits(np.frombuffer(isal_zlib.decompress(self._seen), np.uint8), count=self._size).view(bool)

    @property
    def mask_names(self) -> str:
        names = ", ".join(mask.relative.name for mask in self.choice.masks) or "none"
        return f"none; {names} was not used, as {self.choice.doubt}" if self.doubted else names


def checksum(values: Array) -> int:
    return isal_zlib.crc32(values.data)


def zero_is_a_gap(series: Series, missing: str) -> bool:
    return bool(series.effect) or missing == "zero" or (missing == "auto" and series.producer.zero != Zero.VALUE)


def _scan(
    file: File, space: MapSpace, choice: MaskChoice, series: Series, inputs: Inputs, events: Events
) -> ScannedMap:
    found, zero = space.read(file.path), zero_is_a_gap(series, inputs.missing)
    values, is_zero, cut, zeros = found.values, found.is_zero, 0, 0
    gaps = is_zero & zero
    if (
        found.empty is not None and inputs.missing == "auto"
    ):  # where weights are signed, a node of zeros was not measured
        gaps = found.empty & bool(series.producer.correlation or (values < 0).any())
        zeros = int(np.count_nonzero(found.empty & is_zero & ~gaps))
    seen = np.isfinite(values) & ~gaps
    if series.effect:  # interpolation can leave a few variances below zero, which are of no use
        if np.count_nonzero(values < 0) > 0.1 * np.count_nonzero(seen):
            raise DataError(f"{file.path} has many negative values, so it is no variance map. Mend it.")
        seen &= values > 0
    if choice.masks:
        inside = subject_mask(choice.masks, space, events)
        cut, zeros = int(np.count_nonzero(seen & ~is_zero & ~inside)), int(np.count_nonzero(is_zero & inside))
    # A mask in doubt is borne out by a map that is empty all around it.
    doubted = bool(choice.doubt and cut and not inputs.trust_masks)
    if doubted and inputs.missing == "mask":
        raise DataError(
            f"{choice.masks[0].path} would erase {cut} values of {file.path}, and may not be its mask: {choice.doubt}. "
            "If it is, pass --trust-masks."
        )
    if choice.masks and not doubted:
        seen &= inside
    observed = values[seen]
    if not (seen & ~is_zero).any():
        raise DataError(
            f"{file.path} is empty{' inside its mask' * bool(choice.masks)}. Mend it, or leave the subject "
            f"out with --exclude-participant {file.subject}."
        )
    packed, sampled = np.packbits(seen).tobytes(), np.random.default_rng(0).integers(space.size, size=SAMPLED)
    digest = hashlib.sha256(values.data)
    digest.update(packed)
    used = [file, *([] if doubted else choice.masks)]
    return ScannedMap(
        choice,
        doubted,
        cut,
        zeros * (not doubted),
        digest.hexdigest(),
        checksum(values),
        {path: sha256(path) for image in used for path in image_files(image.path)},
        values.dtype,
        float(observed.min()),
        float(observed.max()),
        np.where(seen[sampled], values[sampled], np.nan).astype("f4"),
        isal_zlib.compress(packed),
        space.size,
    )


def _explain(series: Series, unit: str, scans: Mapping[str, ScannedMap], inputs: Inputs, events: Events) -> None:
    """Say which mask each map got and what zero was taken to mean, and warn where either is in doubt."""
    zero, auto = zero_is_a_gap(series, inputs.missing), inputs.missing == "auto"
    if unit == "edge" and auto:
        events.note("An edge counts as missing where it is not finite, or if a node of a signed matrix has only zeros.")
        if isolated := [subject for subject, scan in scans.items() if scan.zeros]:
            events.warn(
                f"In {series.name}, {some(isolated)} have nodes with only zeros, which were kept as values. If they "
                "are gaps, write n/a in their rows and columns."
            )
        return
    for subject, scan in scans.items():
        events.detail(f"Mask of {series.maps[subject].relative}: {scan.mask_names}.")
    unmasked = [subject for subject, scan in scans.items() if not scan.choice.masks]
    if doubted := [subject for subject, scan in scans.items() if scan.doubted]:
        first = scans[doubted[0]]
        events.warn(
            f"The masks of {some(doubted)} in {series.name} were not used. {first.choice.masks[0].path} would erase "
            f"{first.cut:,} non-zero values, and may be another map's: {first.choice.doubt}. If they are the maps' "
            "own, pass --trust-masks."
        )
    if auto and unmasked and unit != "parcel" and (not zero or len(unmasked) < len(scans) or inputs.derivatives):
        events.warn(
            f"No brain mask was found for {some(unmasked)} in {series.name}"
            f"{', not even in --derivatives' * bool(inputs.derivatives)}, so only {'zeros and ' * zero}NaN mark their "
            f"gaps. Name the dataset that holds their masks with --derivatives"
            f"{', or pass --missing zero if their zeros are gaps' * (not zero)}."
        )
    if inputs.trust_masks and not any(scan.choice.doubt for scan in scans.values()):
        events.warn(f"--trust-masks changes nothing in {series.name}, as no mask that is used there is ambiguous.")
    holed = [subject for subject, scan in scans.items() if scan.zeros]
    if auto and holed and series.producer.zero == Zero.UNKNOWN:
        events.warn(
            f"{series.name} has {sum(scan.zeros for scan in scans.values()):,} zeros inside the masks of "
            f"{some(holed)}, which were taken for gaps. If zero is a value of these maps, pass --missing mask."
        )
    masked = any(scan.masks for scan in scans.values())
    marks = ["zero"] * zero + ["not finite"] + ["outside the subject's mask"] * masked
    events.note(
        f"A {unit} counts as missing where it is {' or '.join(marks)}."
        + f" Zero was taken to be a measured value{' inside the mask' * masked}." * (not zero)
    )


def scan_series(
    series: Series, space: MapSpace, files: Mapping[str, Sequence[File]], inputs: Inputs, threads: int, events: Events
) -> dict[str, ScannedMap]:
    """Read all maps, and report every bad one together. `files` holds each subject's images in all datasets."""
    masked = inputs.missing == "mask" or (inputs.missing == "auto" and isinstance(space, BrainSpace))

    def scan(subject: str) -> ScannedMap:
        file = series.maps[subject]
        choice = masks_for(file, files[file.subject], space) if masked else MaskChoice([])
        if inputs.missing == "mask" and not choice.masks:
            raise DataError(
                f"--missing mask needs a brain mask for {file.path}, which has none. Name the dataset that holds "
                "it with --derivatives."
            )
        return _scan(file, space, choice, series, inputs, events)

    scans = for_subjects(scan, series.maps, partial(in_threads, threads=threads))
    _explain(series, space.unit, scans, inputs, events)
    return scans
