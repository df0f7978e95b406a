"""Multiple imputation of images, surfaces, frames and connectomes."""

import os
import shutil
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..cohort.design.visits import groups_by_subject
from ..formats.files import read_json
from ..formats.table_writer import tab_separated
from ..inputs.bids.names import File
from ..inputs.bids.queries import parse_queries
from ..inputs.tables.layout import ColumnRoles
from ..outputs.completed.maps import StoredMaps, choose_samples
from ..outputs.folder.location import check_empty
from ..outputs.folder.names import IMPUTED_TABLE
from ..outputs.folder.record import finished_run
from ..runtime.atomic import write_text
from ..runtime.errors import DataError, UsageError, some
from ..runtime.frames import as_bounds, as_integer
from ..runtime.options import Imputing, Inputs
from ..workflows import participant, table
from .running import Folder, Report, run, seed_of
from .studies import ID, SESSION, Frame, Maps, Volumes, people_of, study_of

_CHOICES = {"missing": ("auto", "nan", "zero"), "rims": ("keep", "replace", "trust")}


class MultipleImputer(BaseEstimator):
    """Draw completed copies of a cohort's data, and check them on withheld values.

    This is the participant level of the commands, and gives the same values for the same data, settings and seed.

    Parameters
    ----------
    n_imputations : int
        The number of completed datasets.
    model : str
        The formula that will be tested, such as `"age + group"`. Its terms enter the imputation.
    covariate_names : list of str
        Further columns of the covariates to condition on. By default, all that the sample can carry.
    mask_img, atlas : image or path
        Where to impute, and a label image of ROIs. For connectomes, the atlas gives the nodes' places.
    atlas_labels : data frame or path
        The columns `index` and `name`; for connectomes also `network`, `x`, `y` and `z`.
    space : str
        The images' template, such as `MNI152NLin6Asym`, whose anatomy the report then shows.
    missing : str
        `nan` if zeros are values, and `zero` if they are gaps. By default they are gaps in images.
    min_coverage : float
        The share of subjects that must have a location.
    rims : str
        `keep`, `replace` or `trust` the diluted or noisy values beside an image's gaps.
    method : str
        `himce`, `himce-paper`, `hima`, `mvn-da` or `mice`.
    method_options : dict
        Its tuning options.
    transformation : str
        `none`, `log`, `logit`, `normal-scores` or `fisher-z`, undone after imputing.
    bounds : (low, high)
        Limits for the draws.
    donors : int
        If positive, predictive mean matching with so many donors.
    kinds : dict
        A frame's columns that are `positive`, `count`, `ordered`, `binary` or `categorical`, if not as recognised.
    time : str
        The covariate that says when each visit took place.
    impute_covariates : bool
        Whether subjects who lack a term of the model stay in the tests.
    impute_absent_sessions : bool
        Whether missed visits are drawn for the tests.
    impute_absent_groups : bool
        Whether a frame's column is drawn for a group in which nobody has it.
    output_dir : path
        A folder in which to keep the input and the output. By default they are temporary.
    n_jobs : int
        The number of joblib's workers. It does not change the values.
    random_state : int
        The seed.

    Attributes
    ----------
    completed_ : list
        The completed datasets, each of the kind that was given. A list of images gives one image with a map per row.
    verdict_ : dict
        The `level` of the checks, which is `good`, `caution` or `bad`, with a `statement` and the `concerns`.

    References
    ----------
    Huang H-H, van Buuren S (2026). HIMCE: High-dimensional multiple imputation via covariance-mode updating for
    neuroimaging and spatiotemporal blocks. arXiv:2605.04440.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> regions = pd.DataFrame(rng.normal(size=(30, 1)) + rng.normal(size=(30, 4)), columns=list("abcd"))
    >>> regions.iloc[::5, 0] = np.nan
    >>> imputer = MultipleImputer(n_imputations=5).fit(regions)
    >>> len(imputer.completed_), bool(imputer.completed_[0].notna().all(axis=None))
    (5, True)
    """

    def __init__(
        self,
        n_imputations: int = 20,
        *,
        model: str | None = None,
        covariate_names: Sequence[str] | None = None,
        mask_img: Any = None,
        atlas: Any = None,
        atlas_labels: Any = None,
        space: str | None = None,
        missing: str = "auto",
        min_coverage: float = 0.5,
        rims: str = "keep",
        method: str = "himce",
        method_options: Mapping[str, Any] | None = None,
        transformation: str = "none",
        bounds: tuple[float, float] | None = None,
        donors: int = 0,
        kinds: Mapping[Any, str] | None = None,
        time: str | None = None,
        impute_covariates: bool = False,
        impute_absent_sessions: bool = False,
        impute_absent_groups: bool = False,
        output_dir: str | Path | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_imputations, self.model, self.covariate_names = n_imputations, model, covariate_names
        self.mask_img, self.atlas, self.atlas_labels, self.space = mask_img, atlas, atlas_labels, space
        self.missing, self.min_coverage, self.rims, self.kinds, self.time = missing, min_coverage, rims, kinds, time
        self.method, self.method_options = method, method_options
        self.transformation, self.bounds, self.donors = transformation, bounds, donors
        self.impute_covariates, self.impute_absent_sessions = impute_covariates, impute_absent_sessions
        self.impute_absent_groups = impute_absent_groups
        self.output_dir, self.n_jobs, self.random_state = output_dir, n_jobs, random_state

    @property
    def _input(self) -> Path:
        return self._folder.path / "input"

    @property
    def _output(self) -> Path:
        return self._folder.path / "output"

    def _formula(self, model: str | None) -> str | None:
        """A subject's visits are never taken for independent."""
        return f"{model or 1} + (1 | subject)" if SESSION in self._people and not groups_by_subject(model) else model

    def _files(self, image: Any, name: str) -> list[Path]:
        if image is None or isinstance(image, str | os.PathLike):
            return [] if image is None else [Path(image)]
        if isinstance(self._study, Frame):
            raise UsageError(f"A data frame takes no {name}.")
        return self._study.files_of(image, self._input / name)

    def _check(self, variances: Any) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise UsageError(f"{name} must be one of {some(choices)}.")
        others = (
            ("mask_img", "atlas", "atlas_labels", "space", "rims")
            if isinstance(self._study, Frame)
            else ("kinds", "impute_absent_groups")
        )
        defaults = MultipleImputer().get_params()
        idle = [
            name
            for name in others
            if getattr(self, name) is not defaults[name] and not (name == "rims" and self.rims == "keep")
        ]
        if idle := idle + ["variances"] * (variances is not None and isinstance(self._study, Frame)):
            raise UsageError(f"{some(idle)} does not apply to this kind of data. Leave it out.")

    def fit(self, data: Any, y: None = None, *, covariates: pd.DataFrame | None = None, variances: Any = None) -> Self:
        """Impute.

        Parameters
        ----------
        data : list of images or paths, 4D image, surface images, data frame, or (n, p, p) array
            A row for each subject or visit, with NaN in the gaps.
        y : None
            Only there for scikit-learn.
        covariates : data frame
            Matched to a frame by its index, and to anything else by its order. Visits need the columns `subject` and
            `session`.
        variances : as data
            The first-level variances of images, for a `PooledModel` with `mixed_effects`.
        """
        if y is not None:
            raise UsageError("Give the covariates by name: fit(data, covariates=...).")
        for name in ("completed_", "verdict_"):
            self.__dict__.pop(name, None)
        self._study = study = study_of(data)
        self._check(variances)
        self._people = people_of(
            covariates, study.n, study.frame.index if isinstance(study, Frame) and not study.is_array else None
        )
        self._folder = Folder(self.output_dir)
        if (self._folder.path / ".estimator").exists():
            shutil.rmtree(self._input, ignore_errors=True)
        else:
            check_empty(self._folder.path)
        write_text(self._folder.path / ".estimator", "MultipleImputer replaces input/ and output/ here.\n")
        options = Imputing(
            self.method,
            [f"{name}={value}" for name, value in (self.method_options or {}).items()],
            as_integer(self.n_imputations, "n_imputations"),
            seed_of(self.random_state),
            self.transformation,
            None if self.bounds is None else list(as_bounds(self.bounds)),
            self.donors,
            self.min_coverage,
            None if self.covariate_names is None else list(self.covariate_names),
            self.time,
            self.impute_covariates,
            self._formula(self.model),
        )
        if isinstance(study, Frame):
            study.write(self._input / "table.tsv", self._people)
            roles = ColumnRoles(
                ID,
                study.numeric,
                session=SESSION if SESSION in self._people else None,
                impute_absent_sessions=self.impute_absent_sessions,
                impute_absent_groups=self.impute_absent_groups,
                kind=[f"{name}={kind}" for name, kind in (self.kinds or {}).items()],
                missing=self.missing,
            )
            run(table.impute, self._input / "table.tsv", self._output, roles, options, n_jobs=self.n_jobs)
        else:
            self._fit_maps(study, options, variances)
        verdicts = [
            read_json(self._output / "qc" / f"{name}_summary.json")["verdict"]
            for name in finished_run(self._output, 1, isinstance(study, Frame)).quality
        ]
        worst = min(verdicts, key=lambda own: ("bad", "caution", "good").index(own["level"]))
        self.verdict_ = {key: worst[key] for key in ("level", "statement", "concerns")}
        return self

    def _fit_maps(self, study: Maps, options: Imputing, variances: Any) -> None:
        study.write(self._input, self._people, self.space or "common")
        if variances is not None:
            if (
                type(spreads := study_of(variances)) is not type(study)
                or spreads.n != study.n
                or not isinstance(spreads, Maps)
            ):
                raise DataError("variances must hold one image of the same kind for each of the data's.")
            spreads.write(self._input, self._people, self.space or "common", "variance")
        labels = self.atlas_labels
        if isinstance(labels, pd.DataFrame):
            write_text(self._input / "labels.tsv", tab_separated(labels))
            labels = self._input / "labels.tsv"
        inputs = Inputs(
            self._input,
            mask=self._files(self.mask_img, "mask"),
            atlas=self._files(self.atlas, "atlas"),
            atlas_labels=labels and Path(labels),
            missing=self.missing,
            rims=self.rims,
            variances=variances is not None,
            impute_absent_sessions=self.impute_absent_sessions,
        )
        run(participant.run, inputs, self._output, options, n_jobs=self.n_jobs, compact=True)
        if isinstance(study, Volumes):
            grid: Any = self._samples()[""].space
            study.place(grid.shape, grid.affine)

    def _samples(self) -> dict[str, StoredMaps]:
        """By hemisphere."""
        record = finished_run(self._output, 1)
        record.meshes = list(map(str, Inputs(self._input).meshes))
        samples = choose_samples(self._output, record, parse_queries([], None, []), None, stacked=True)
        return {sample.series[0].entities.get("hemi", ""): sample for sample in samples}

    @cached_property
    def completed_(self) -> list[Any]:
        check_is_fitted(self, "verdict_")
        if isinstance(study := self._study, Frame):
            return study.completed(self._output / IMPUTED_TABLE)
        values = {}
        for side, sample in self._samples().items():
            names = (study.name(person, side, self.space or "common") for person in self._people.to_dict("records"))
            files, everywhere = (
                (File(self._output, PurePosixPath(name)) for name in names),
                np.arange(sample.space.size),
            )
            values[side] = np.stack([sample.copies.draws_at(file, sample.space, everywhere) for file in files], 1)
        return [study.build({side: own[number] for side, own in values.items()}, True) for number in range(sample.m)]

    def generate_report(self) -> Report:
        """The checks, and the results of every `PooledModel` that was computed on this imputer."""
        check_is_fitted(self, "verdict_")
        return Report((self._output / "report.html").read_text(encoding="utf-8"))
