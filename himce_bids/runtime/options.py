"""What the user asked for, checked once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from . import limits
from .errors import UsageError
from .events import Progress, no_progress
from .spill import Spill

# The folder in which an imported dataset keeps its surfaces.
MESHES = "meshes"
CLUSTER_P = 0.001


@dataclass(frozen=True)
class Imputing:
    method: str = "himce"
    method_option: list[str] = field(default_factory=list)
    imputations: int = 20
    random_seed: int = 0
    transform: str = "none"
    bounds: list[float] | None = None
    pmm: int = 0
    min_coverage: float = 0.5
    covariates: list[str] | None = None
    time: str | None = None
    impute_covariates: bool = False
    model: str | None = None

    def __post_init__(self) -> None:
        limits.check_imputations(self.imputations)
        limits.check_seed(self.random_seed)
        if not 0 <= self.min_coverage <= 1:
            raise UsageError(f"--min-coverage is a share between 0 and 1, not {self.min_coverage:g}.")
        if self.impute_covariates and not self.model:
            raise UsageError("--impute-covariates needs --model, whose missing terms it imputes.")
        if not all("=" in item for item in self.method_option):
            raise UsageError("--method-option takes NAME=VALUE, such as burn_in=20.")

    @property
    def method_options(self) -> dict[str, str]:
        return dict(item.split("=", 1) for item in self.method_option)


@dataclass(frozen=True)
class Resources:
    nprocs: int | None = None
    mem_mb: int = 2000
    work_dir: Path | None = None
    dask_scheduler: str | None = None

    def __post_init__(self) -> None:
        if (self.nprocs is not None and self.nprocs < 1) or self.mem_mb < 1:
            raise UsageError("--nprocs and --mem-mb must be at least 1.")

    @property
    def share(self) -> int:
        """Bytes for each of the large buffers: the cohort's columns, cached draws and a batch of subjects."""
        return self.mem_mb * 2**20 // 8

    def spill(self, scratch: Path | None) -> Spill:
        """For each of about a dozen lists and tables of the subjects' gaps."""
        return Spill(self.share // 6, scratch)


@dataclass(frozen=True)
class Invocation:
    """How a command was called. `command` is its words, for messages that repeat it."""

    resources: Resources = field(default_factory=Resources)
    progress: Progress = no_progress
    dry_run: bool = False
    overwrite: bool = False
    command: Sequence[str] = ()


@dataclass(frozen=True)
class Inputs:
    bids_dir: Path
    select: list[str] = field(default_factory=list)
    bids_filter_file: Path | None = None
    bids_database_dir: Path | None = None
    session_label: list[str] = field(default_factory=list)
    derivatives: list[Path] = field(default_factory=list)
    participant_label: list[str] = field(default_factory=list)
    exclude_participant: list[str] = field(default_factory=list)
    atlas: list[Path] = field(default_factory=list)
    atlas_labels: Path | None = None
    roi: list[str] = field(default_factory=list)
    mask: list[Path] = field(default_factory=list)
    surface_mesh: list[Path] = field(default_factory=list)
    join: list[str] = field(default_factory=list)
    missing: str = "auto"
    missing_codes: list[float] | None = None
    trust_masks: bool = False
    rims: str = "keep"
    variances: bool = False
    joint_sessions: bool = False
    impute_absent_sessions: bool = False
    skip_bids_validation: bool = False

    @property
    def meshes(self) -> list[Path]:
        return self.surface_mesh or sorted(self.bids_dir.glob(f"{MESHES}/*.surf.gii"))


@dataclass(frozen=True)
class Testing:
    model: str | None = None
    contrast: list[str] = field(default_factory=list)
    session_difference: list[str] | None = None
    alpha: float = 0.05
    df_method: str = "barnard-rubin"
    shift: list[float] = field(default_factory=list)
    shift_group: str | None = None
    permutations: int | None = None  # None is the default number, and lets a design that cannot be permuted pass
    cluster_p: float = CLUSTER_P
    exchangeability: str | None = None
    random_seed: int = 0
    name: str | None = None
    mixed_effects: bool = False
    robust: bool = False
    alternative: str = "two-sided"
    correct_over: list[str] = field(default_factory=list)

    @property
    def shuffles(self) -> int:
        return 1000 if self.permutations is None else self.permutations

    def __post_init__(self) -> None:
        limits.check_seed(self.random_seed)
        limits.check_permutations(self.shuffles, self.cluster_p)
        if self.exchangeability and not self.shuffles:
            raise UsageError("--exchangeability needs permutations. Remove it, or --permutations 0.")
        if self.name is not None and not re.fullmatch(r"(?!(?i:figures)$)[^\W_][\w+-]{0,79}", self.name):
            raise UsageError("--name takes letters, digits, hyphens and underscores, and cannot be figures.")
        if not 0 < self.alpha < 1:
            raise UsageError(f"--alpha must lie between 0 and 1, not {self.alpha:g}.")
        if self.shift_group is not None and not (self.shift and "=" in self.shift_group):
            raise UsageError("--shift-group takes COLUMN=LEVEL and needs --shift.")
        if not all(abs(shift) < 1e6 for shift in self.shift):
            raise UsageError("--shift takes finite multiples of the voxel SD, such as -0.5 0.5.")


@dataclass(frozen=True)
class Importing:
    maps: str | None = None
    stack: Path | None = None
    table: Path | None = None
    participants: Path | None = None
    variances: str | None = None
    masks: str | None = None
    surface_mesh: list[Path] = field(default_factory=list)
    space: str | None = None
    contrast: str | None = None
    measure: str | None = None
    exclude_participant: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.exclude_participant and not self.maps:
            raise UsageError("--exclude-participant goes with --maps. Otherwise, give it to himce-bids.")
        if self.table and self.participants:
            raise UsageError("--table holds the covariates too. Remove --participants.")
        if self.space is not None and not (self.space.isascii() and self.space.isalnum()):
            raise UsageError("--space takes letters and digits, such as MNI152NLin6Asym.")
