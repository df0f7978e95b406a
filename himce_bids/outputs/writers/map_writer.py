"""Completed maps as BIDS datasets."""

import hashlib
import json
from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np

from ...cohort.cohort import Cohort
from ...imputation.coupling import learn_coupling
from ...imputation.impute import Imputed, Workspace
from ...inputs.bids.maps import MapSeries
from ...runtime.arrays import Array
from ...runtime.options import Inputs
from ...runtime.spill import Spill
from ...runtime.threads import in_threads
from ...spaces.parcels import Parcellation
from ...spaces.space import BrainSpace
from ..folder.checksums import QC, checksum_file
from ..folder.copies import Copies
from ..folder.names import DATASET_FILES, EACH_IMPUTATION, REPORT_FILES, map_files, mask_files, stored
from ..folder.record import RunRecord
from .completed_maps import write_completed, write_rim
from .descriptions import write_descriptions
from .masks import mask_uses, write_mask
from .writer import Checksummed, Writer, series_record


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()[:16]


def _nodes(part: MapSeries) -> dict[str, Any]:
    return asdict(part.space.nodes) if isinstance(part.space, Parcellation) else {}


def _digests(cohort: Cohort, part: MapSeries) -> dict[str, Any]:
    """Of every input that shapes a series' output."""
    sample = np.arange(0, part.space.size, part.space.size // 5000 + 1)
    return {
        "covariate values": _digest(cohort.X.round(8) + 0.0),
        **({"related rows": _digest(own.groups, np.array(own.times, float))} if (own := cohort.dependence) else {}),
        "atlas": _digest(cohort.atlas.labels),
        "grid or mesh": _digest(
            part.space.coordinates(sample).round(3) + 0.0
            if isinstance(part.space, BrainSpace)
            else np.array(json.dumps(_nodes(part)))
        ),
        "mask or ROIs": _digest(part.reasons),
        "sidecars or ROI names": _digest(np.array(json.dumps([part.sidecars, cohort.atlas.names]))),
        "maps": {str(part.files[subject].relative): scan.digest[:16] for subject, scan in part.scans.items()},
    }


class MapWriter(Writer):
    def __init__(self, copies: Copies, cohorts: list[Cohort[MapSeries]], subjects: set[str], inputs: Inputs) -> None:
        self.out, self.copies, self.cohorts, self.subjects, self.inputs = copies.out, copies, cohorts, subjects, inputs
        self.parts = {cohort.measure: cohort for cohort in cohorts}
        self.masks, self._scans = mask_uses(part for part in self.parts if part.is_image), defaultdict(list)
        for part in self.parts:
            for row, scan in part.scans.items():
                self._scans[part.files[row].subject].append(scan)
        self.groups = {
            f"sub-{subject}": Checksummed(stored(files, copies.compact), self._sources(subject))
            for subject, files in self._subject_files(copies.compact).items()
            if subject in subjects
        }

    def _subject_files(self, compact: bool) -> dict[str, list[str]]:
        files: dict[str, list[str]] = defaultdict(list)
        for file in (file for part in self.parts for file in part.files.values()):
            files[file.subject] += map_files(file, compact)
        for mask, _ in self.masks:
            files[mask.subject] += mask_files(mask)
        return files

    def _files(self, compact: bool) -> list[str]:
        files = [prefix + name for prefix in ("", EACH_IMPUTATION) for name in DATASET_FILES] + REPORT_FILES
        for subject, names in self._subject_files(compact).items():
            files += [checksum_file(f"sub-{subject}"), *names]
        return sorted(set(stored([*files, checksum_file(QC), *self.quality_files], compact)))

    def _sources(self, subject: str) -> dict[str, str]:
        """The checksums of a subject's maps and masks."""
        root, scans = self.inputs.bids_dir, self._scans[subject]
        return {
            (path.relative_to(root) if path.is_relative_to(root) else path.absolute()).as_posix(): digest
            for scan in scans
            for path, digest in scan.sources.items()
        }

    def planned(self, identity: dict[str, Any]) -> RunRecord:
        inputs, compact, series = self.inputs, self.copies.compact, {}
        identity = identity | {
            name: getattr(inputs, name) for name in ("missing", "missing_codes", "rims", "joint_sessions")
        }
        identity |= {"compact": compact, "series": {part.name: _digests(own, part) for part, own in self.parts.items()}}
        for part, cohort in self.parts.items():
            sessions = part.series.sessions or [part.series]
            for own in sessions:
                files = {row: part.files[row] for row in part.rows_of(own)}
                series[own.name] = series_record(
                    cohort,
                    {row: file.subject for row, file in files.items()},
                    maps={file.subject: str(file.relative) for file in files.values()},
                    qc_extension=part.qc_extension,
                    nodes=_nodes(part),
                    fisher=part.fisher,
                    joint_with=[other.name for other in sessions if other is not own],
                    quality="" if part.by_session else part.name,
                    **{name: getattr(own, name) for name in ("entities", "kind", "effect")},
                )
        derivatives, meshes = ([str(path.resolve()) for path in own] for own in (inputs.derivatives, inputs.meshes))
        return RunRecord(identity, self.copies.m, self._files(compact), series, derivatives=derivatives, meshes=meshes)

    def output_bytes(self) -> int:
        total, m, compact = 0, self.copies.m, self.copies.compact
        for part in self.parts:
            extension, width, size = part.series.first.extension, np.dtype(part.dtype).itemsize, part.space.size
            # Measured values hardly compress, and the background almost vanishes.
            kept = np.count_nonzero(part.observed) if extension.endswith((".gz", ".gii")) else size
            width = width if part.is_image else 2 * 20  # as text, in both triangles
            mask = size // (1 if extension in (".nii", ".hdr") else 30)
            draws, copies = part.gap_count * width * m // len(part.files), 0 if compact else m
            each = (copies + 1) * kept * width + max(copies, 1) * (mask + 3 * 4096) + draws * compact
            total += sum(file.subject in self.subjects for file in part.files.values()) * int(each)
        return total

    def write(self, imputed: Imputed, pending: set[str], workspace: Workspace) -> None:
        cohort, part, threads = imputed.cohort, imputed.cohort.measure, workspace.threads(imputed.cohort)
        ties = part.effect and learn_coupling(part.effect, part, cohort.subjects)

        def write(item: tuple[int, tuple[Array, Array]]) -> None:
            row, locations, draws = cohort.subjects[item[0]], part.locations[item[1][0]], item[1][1]
            place = part.files[row], part.read(row)
            if ties and len(locations):
                effects = self.copies.draws_at(part.effect.files[row], part.space, locations)
                span = (scan.low, scan.high) if (scan := part.scans.get(row)) else part.span
                draws = ties.apply(item[0], locations, effects, draws, span)
            write_completed(self.copies, *place, locations, draws, part.seen(row), part.sidecars.get(row, {}))
            if len((rim := imputed.screened.rim(row)).cells):
                write_rim(self.out, *place, rim)

        rows = [i for i, row in enumerate(cohort.subjects) if f"sub-{part.files[row].subject}" in pending]
        with workspace.progress("Writing maps", len(rows)) as advance:
            drawn = imputed.completion.by_subject(rows, Spill(workspace.resources.share, workspace.scratch))
            for _ in in_threads(write, drawn, threads):
                advance()
        if cohort is self.cohorts[-1]:  # maps of several cohorts may share a mask
            masks = [item for item in self.masks if f"sub-{item[0].subject}" in pending]
            list(in_threads(lambda item: write_mask(self.copies, item[0], item[1], cohort.events), masks, threads))

    def finish(self, record: RunRecord) -> list[str]:
        tables = [cohort.participants for cohort in self.cohorts if cohort.participants]
        write_descriptions(self.copies, record, self.inputs.bids_dir, self._files(False), tables)
        return []
