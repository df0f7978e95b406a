"""What the participant level needs to know of an output, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...cohort.cohort import Cohort
from ...imputation.impute import Imputed, Workspace
from ..folder.names import qc_files
from ..folder.record import RunRecord, SeriesRecord


@dataclass(frozen=True)
class Checksummed:
    """Files that are written together, and the checksums of what they were made from."""

    files: list[str]
    sources: dict[str, str]


class Writer(ABC):
    """Writes the `cohorts` to `out`; this job's share of them is the `subjects`, whose files are in the `groups`."""

    out: Path
    cohorts: Sequence[Cohort]
    subjects: set[str]
    groups: dict[str, Checksummed]

    @abstractmethod
    def planned(self, identity: dict[str, Any]) -> RunRecord:
        """The record of this output, given the settings that every kind has."""

    @abstractmethod
    def output_bytes(self) -> int: ...

    @abstractmethod
    def write(self, imputed: Imputed, pending: set[str], workspace: Workspace) -> None:
        """Take one cohort's draws for the `pending` groups. The cohorts come in their order."""

    @property
    def quality_files(self) -> list[str]:
        parts = (part for cohort in self.cohorts for part in cohort.measure.views())
        return [name for part in parts for name in qc_files(part.name, getattr(part, "qc_extension", None))]

    @abstractmethod
    def finish(self, record: RunRecord) -> list[str]:
        """The last step, after the report. Returns further lines for the terminal."""


def series_record(cohort: Cohort, labels: Mapping[str, str], **more: Any) -> SeriesRecord:
    """Of some rows, under the `labels` that the record gives them."""
    rows = {labels[row]: i for i, row in enumerate(cohort.subjects) if row in labels}
    return SeriesRecord(
        covariates=list(cohort.covariates),
        design={label: cohort.X[i].tolist() for label, i in rows.items()},
        units={label: int(cohort.dependence.groups[0, i]) for label, i in rows.items()} if cohort.dependence else {},
        regions={str(label): name for label, name in cohort.atlas.names.items()},
        **more,
    )
