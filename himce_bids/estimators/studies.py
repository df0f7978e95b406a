"""A caller's objects as the files that the commands read, and results as objects of the same kind."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.spatialimages import SpatialImage

from ..cohort.design.formulas import formula_variables
from ..formats.bundles import mesh_as_gifti
from ..formats.table_writer import inert, tab_separated
from ..inputs.tables.subjects import bare
from ..runtime.arrays import Array
from ..runtime.atomic import write_bytes, write_json, write_text
from ..runtime.errors import DataError, some
from ..runtime.frames import as_numbers, rows_in_order
from ..runtime.options import MESHES
from ..runtime.text import fold

ID, SESSION = "participant_id", "session_id"


def people_of(covariates: Any, n: int, index: pd.Index | None = None) -> pd.DataFrame:
    """A row for each of n, with its label and perhaps its session. Frames are matched by the `index`."""
    covariates = (
        pd.DataFrame(index=range(n) if index is None else index)
        if covariates is None
        else rows_in_order(covariates, index)
    )
    if not isinstance(covariates, pd.DataFrame) or len(covariates) != n:
        raise DataError(f"covariates must be a data frame with one row for each of the {n} subjects or visits.")
    names, people = {"subject": ID, "session": SESSION}, covariates
    levels = [name for name in people.index.names if name in (*names, *names.values()) and name not in people]
    people = people.reset_index(levels, drop=False) if levels else people
    people = people.rename(columns={old: new for old, new in names.items() if new not in people}).rename(columns=str)
    if SESSION in people and (ID not in people or people[ID].is_unique):
        people = people.rename(columns={SESSION: "session"})  # a mere covariate
    given = people[ID] if ID in people else people.index.to_series()
    labels = given.astype(str).map(lambda label: bare(label, "sub"))
    if (
        given.dtype.kind in "iuf"
        or not labels.str.fullmatch("[A-Za-z0-9]+").all()
        or (ID not in people and not labels.is_unique)
    ):
        codes = pd.factorize(given)[0] if ID in people else np.arange(n)
        numbers = given if given.dtype.kind in "iu" and ID in people and given.min() >= 0 else codes + 1
        labels = pd.Series(numbers).astype(str).str.zfill(len(str(max(numbers))))
    people = people.assign(**{ID: labels.to_numpy()}).reset_index(drop=True)
    if SESSION in people:
        people[SESSION] = (
            people[SESSION]
            .astype(str)
            .map(lambda label: bare(label, "ses"))
            .str.replace("[^A-Za-z0-9]", "", regex=True)
        )
    if people.filter([ID, SESSION]).duplicated().any():
        raise DataError(
            "Several rows of covariates have one subject and session. Tell a subject's visits apart by a column "
            "named session."
        )
    return people


class Maps(ABC):
    """One map, or one for each hemisphere, for each of `n` rows."""

    n: int
    datatype, entities, extension = "func", "task-main_{side}space-{space}_stat-{stat}_statmap", ".nii"
    sides: Sequence[str] = ("",)

    @abstractmethod
    def content(self, row: int, side: str) -> bytes: ...

    @abstractmethod
    def build(self, values: Mapping[str, Array], completed: bool = False) -> Any:
        """From each side's values: (locations,) for one map, or (rows, locations)."""

    def name(self, person: Mapping[str, str], side: str, space: str, stat: str = "effect") -> Path:
        who = [f"sub-{person[ID]}", *([f"ses-{person[SESSION]}"] if SESSION in person else [])]
        rest = self.entities.format(side=f"hemi-{side}_" * bool(side), space=space, stat=stat)
        return Path(*who, self.datatype, "_".join([*who, rest]) + self.extension)

    def write(self, root: Path, people: pd.DataFrame, space: str, stat: str = "effect") -> None:
        write_json(
            root / "dataset_description.json", {"Name": "Python", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        )
        table = people.assign(**{ID: "sub-" + people[ID]})
        for label, own in table.groupby(ID) if SESSION in people else ():
            own = own.drop(columns=ID).assign(**{SESSION: "ses-" + own[SESSION]})
            write_text(root / label / f"{label}_sessions.tsv", tab_separated(own))
        write_text(
            root / "participants.tsv", tab_separated(table[[ID]].drop_duplicates() if SESSION in people else table)
        )
        for row, person in enumerate(people.to_dict("records")):
            for side in self.sides:
                write_bytes(root / self.name(person, side, space, stat), self.content(row, side))

    @abstractmethod
    def files_of(self, image: Any, stem: Path) -> list[Path]:
        """Save a mask or an atlas."""


class Volumes(Maps):
    def __init__(self, images: Sequence[Any]) -> None:
        self.images, self.n = images, len(images)

    def content(self, row: int, side: str) -> bytes:
        image = self.images[row]
        data = np.asarray(image.dataobj)
        return nib.Nifti1Image(data.astype(np.promote_types(data.dtype, "f4")), image.affine).to_bytes()

    def place(self, shape: tuple[int, ...], affine: Array) -> None:
        """On the grid that the cohort shares; the images are no longer needed."""
        self.shape, self.affine, self.images = shape, affine, ()

    def build(self, values: Mapping[str, Array], completed: bool = False) -> Any:
        return nib.Nifti1Image(values[""].T.reshape(*self.shape, *values[""].shape[:-1], order="F"), self.affine)

    def files_of(self, image: Any, stem: Path) -> list[Path]:
        write_bytes(path := stem.with_suffix(".nii"), Volumes([image]).content(0, ""))
        return [path]


class Surfaces(Maps):
    extension = ".func.gii"

    def __init__(self, images: Sequence[Any]) -> None:
        self.mesh, self.parts = images[0].mesh, {part[0].upper(): part for part in images[0].data.parts}
        self.values = {
            side: np.column_stack([own.data.parts[part] for own in images]) for side, part in self.parts.items()
        }
        self.sides, self.n = list(self.parts), len(next(iter(self.values.values())).T)

    def content(self, row: int, side: str) -> bytes:
        return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(self.values[side][:, row].astype("f4"))]).to_bytes()

    def write(self, root: Path, people: pd.DataFrame, space: str, stat: str = "effect") -> None:
        super().write(root, people, space, stat)
        for side, part in self.parts.items():
            mesh = self.mesh.parts[part]
            write_bytes(root / MESHES / f"hemi-{side}.surf.gii", mesh_as_gifti((mesh.coordinates, mesh.faces)))

    def build(self, values: Mapping[str, Array], completed: bool = False) -> Any:
        from nilearn.surface import SurfaceImage

        return SurfaceImage(self.mesh, {part: values[side].T for side, part in self.parts.items()})

    def files_of(self, image: Any, stem: Path) -> list[Path]:
        paths = [stem.with_name(f"{stem.name}_hemi-{side}.label.gii") for side in self.sides]
        for side, path in zip(self.sides, paths, strict=True):
            write_bytes(path, Surfaces([image]).content(0, side))
        return paths


class Matrices(Maps):
    entities, extension = "space-{space}_seg-given_relmat", ".tsv"

    def __init__(self, matrices: Array) -> None:
        self.matrices, self.n = matrices, len(matrices)

    def content(self, row: int, side: str) -> bytes:
        return "".join("\t".join(map(repr, line)) + "\n" for line in self.matrices[row].tolist()).encode()

    def build(self, values: Mapping[str, Array], completed: bool = False) -> Array:
        edges, size = values[""], self.matrices.shape[1]
        result, upper = np.full((*edges.shape[:-1], size, size), np.nan), np.triu_indices(size, 1)
        result[..., upper[0], upper[1]] = result[..., upper[1], upper[0]] = edges
        if completed:
            diagonals = pd.DataFrame(self.matrices.diagonal(axis1=1, axis2=2).T)
            result[:, range(size), range(size)] = diagonals.fillna(diagonals.median()).to_numpy().T
        return result

    def files_of(self, image: Any, stem: Path) -> list[Path]:
        return Volumes([]).files_of(image, stem)


class Frame:
    def __init__(self, data: Any) -> None:
        self.is_array = not isinstance(data, pd.DataFrame)
        self.frame = pd.DataFrame(data).add_prefix("column") if self.is_array else data
        self.n, self.names = len(data), list(map(str, self.frame))
        if len(set(self.names)) < len(self.names):
            raise DataError("The data have several columns of one name. Rename them.")
        self.numeric = [name for name, kind in zip(self.names, self.frame.dtypes, strict=True) if kind.kind in "fiu"]

    def write(self, path: Path, people: pd.DataFrame) -> None:
        if both := set(people) & set(self.names):
            raise DataError(
                f"{some(sorted(both))} is both in the data and among the covariates or labels. Keep it in one."
            )
        write_text(path, tab_separated(people.join(self.frame.set_axis(self.names, axis=1).reset_index(drop=True))))

    def result(self, values: Array, name: str, model: str | None) -> Any:
        """For the numeric columns that are not terms of the model."""
        terms = set(map(fold, formula_variables(model)))
        tested = [
            own
            for own, text in zip(self.frame, self.names, strict=True)
            if text in self.numeric and fold(text) not in terms
        ]
        return values if self.is_array else pd.Series(values, tested, name=name)

    def completed(self, path: Path) -> list[Any]:
        copies, found = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False, na_values=["NA"]), []
        for _, copy in list(copies.groupby(copies[".imp"].astype(int)))[1:]:
            found.append(frame := self.frame.copy())
            for at, (name, (_, given)) in enumerate(zip(self.names, self.frame.items(), strict=True)):
                cells = copy[inert(name)][: self.n].set_axis(frame.index)
                if name in self.numeric:
                    frame.isetitem(at, np.array(list(map(float, cells))))
                else:
                    frame.isetitem(
                        at,
                        given.mask(
                            given.isna(), cells.map({inert(str(level)): level for level in given.dropna().unique()})
                        ),
                    )
        return [own.to_numpy() for own in found] if self.is_array else found


def study_of(data: Any) -> Maps | Frame:
    if isinstance(data, pd.DataFrame):
        return Frame(data)
    items = list(data) if isinstance(data, list | tuple | pd.Series) else [data]
    items = [nib.load(own) if isinstance(own, str | os.PathLike) else own for own in items]
    if items and all(hasattr(own, "mesh") for own in items):
        return Surfaces(items)
    if items and all(isinstance(own, SpatialImage) for own in items):
        return Volumes([one for own in items for one in (nib.four_to_three(own) if own.ndim == 4 else [own])])
    values = as_numbers(data, "data")
    if values.ndim == 3 and values.shape[1] == values.shape[2]:
        return Matrices(values)
    if values.ndim != 2:
        raise DataError(
            "data must be images, surface images, a data frame, or connectomes (n, p, p); got the shape "
            f"{values.shape}."
        )
    return Frame(values)
