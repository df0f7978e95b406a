"""Where each kind of file lies in the output folder."""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path, PurePosixPath

from ...formats.files import derived_extension
from ...inputs.bids.names import File

# Stands for the folder of every imputation in the list of files.
EACH_IMPUTATION = "derivatives/imp-*/"
# The one folder of a compact output, and the ending of a map's compressed, empty file there.
DRAWS, BLANK = "draws", ".blank"


@lru_cache(maxsize=4)
def imputation_folders(out: Path, m: int) -> list[Path]:
    return [out / "derivatives" / f"imp-{number:02d}" for number in range(1, m + 1)]


DATASET_FILES = ("dataset_description.json", ".bidsignore", "README", "participants.tsv", "participants.json")
# The description and suffix of each map beside a subject's draws.
IMPUTED_MASK, MEAN, SD, RIM = ("imputed", "mask"), ("mean", None), ("sd", None), ("rim", None)
SUMMARIES = IMPUTED_MASK, MEAN, SD
# The values of a subject's imputed mask.
GAP, REPLACED_RIM = 1, 2


def with_extension(stem: PurePosixPath, extension: str) -> PurePosixPath:
    return stem.with_name(stem.name + extension)


def _extensions(extension: str) -> list[str]:
    """The files of one image, and its sidecar."""
    return [".hdr", ".img", ".mat", ".json"] if extension == ".hdr" else [extension, ".json"]


def summary_path(file: File, description: str, suffix: str | None) -> PurePosixPath:
    return with_extension(file.derived(description, suffix), derived_extension(file.extension))


def map_files(file: File, compact: bool) -> list[str]:
    """Every file that may be written for one input map."""
    *parts, sidecar = _extensions(file.extension)
    endings = [*([*(part + BLANK for part in parts), ".npy"] if compact else parts), sidecar]
    completed = [f"{EACH_IMPUTATION}{file.sibling(end)}" for end in endings]
    summaries = [
        with_extension(file.derived(*summary), end)
        for summary in (*SUMMARIES, RIM)
        for end in _extensions(derived_extension(file.extension))
    ]
    return completed + list(map(str, summaries))


def stored(names: Iterable[str], compact: bool) -> list[str]:
    return [name.replace(EACH_IMPUTATION, f"{DRAWS}/") if compact else name for name in names]


def mask_files(mask: File) -> list[str]:
    return [f"{EACH_IMPUTATION}{mask.sibling(end)}" for end in _extensions(mask.extension)]


QC_TABLES = (
    "reasons",
    "subjects",
    "rois",
    "missingness",
    "associations",
    "depths",
    "blocks",
    "traces",
    "validation",
    "distributions",
    "pit",
    "rims",
    "rim_profile",
    "parcels",
)
QC_FIGURES = ("coverage", "missingness", "validation", "traces", "rims", "parcels", "example1", "example2", "example3")
QC_MAPS = ("coverage_statmap", "reason_dseg", "atlas_dseg", "mean_statmap")


def viewer_file(name: str) -> str:
    return f"qc/figures/{name}_viewer.json"


def qc_files(name: str, extension: str | None = None) -> list[str]:
    return [
        f"qc/{name}_summary.json",
        *(f"qc/{name}_{table}.tsv" for table in QC_TABLES),
        *(f"qc/figures/{name}_{figure}.png" for figure in QC_FIGURES),
        viewer_file(name),
        *(f"qc/{name}_desc-{ending}{extension}" for ending in QC_MAPS if extension),
    ]


REPORT_FILES = ["report.html", "logs/methods.md", "logs/methods.bib", "logs/settings.json"]


IMPUTED_TABLE = "imputed.tsv"
