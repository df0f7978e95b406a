"""A group model on multiply imputed data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..inference.permutation import ALTERNATIVES
from ..inputs.tables.layout import ColumnRoles
from ..outputs.folder.record import finished_run
from ..runtime.errors import UsageError, some
from ..runtime.options import CLUSTER_P, Inputs, Testing
from ..workflows import group, table
from .imputer import MultipleImputer
from .running import Report, run, seed_of
from .studies import Frame, Matrices

# Each output's columns in a table of results, and the ends of its maps' names. The first that exists counts.
_PLAIN = {
    "z_score": "z",
    "stat": "t F",
    "p_value": "p",
    "effect_size": "effect",
    "effect_variance": "variance",
    "fmi": "fmi",
}
_CORRECTED = {
    "p_fwe": "p_fwe p_desc-voxelfwe",
    "p_cluster": "p_cluster p_nbs p_desc-clusterfwe",
    "p_tfce": "p_tfce p_desc-tfcefwe",
}


class PooledModel(BaseEstimator):
    """Fit a linear model to every completed dataset, and pool the fits by Rubin's rules.

    This is the group level of the commands. Give the `MultipleImputer` the same `model`.

    Parameters
    ----------
    model : str
        A formula such as `"age + group"` or `"session + (1 | subject)"`. By default, a one-sample test.
    robust : bool
        Whether each subject may have its own variance.
    mixed_effects : bool
        Whether subjects are weighted by the `variances` that the imputer was given.
    alternative : str
        `two-sided`, `greater` or `less`.
    n_permutations : int
        For the familywise p values, which are computed only when asked for. Two hemispheres are corrected together.
    cluster_p : float
        The p value at which clusters form.
    alpha : float
        The level of the report's thresholds.
    exchangeability : str
        The covariate within whose levels subjects are permuted.
    mask_img : image or path
        Where to test and correct.
    shift : list of float
        For the report's sensitivity analysis: multiples of the SD by which the imputed values are moved.
    shift_group : str
        `COLUMN=LEVEL`, to move only these subjects' values.
    n_jobs : int
        It does not change the values.
    random_state : int
        The seed of the shuffles.

    Attributes
    ----------
    imputer_ : MultipleImputer
        The imputations.

    References
    ----------
    Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> people = pd.DataFrame({"age": rng.uniform(20, 70, 40)})
    >>> regions = pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc"))
    >>> regions["a"] += people["age"] / 5
    >>> regions.iloc[::5, 0] = np.nan
    >>> imputer = MultipleImputer(model="age").fit(regions, covariates=people)
    >>> round(float(PooledModel("age").fit(imputer).compute_contrast("age", "effect_size")["a"]), 1)
    0.2
    """

    def __init__(
        self,
        model: str | None = None,
        *,
        robust: bool = False,
        mixed_effects: bool = False,
        alternative: str = "two-sided",
        n_permutations: int = 1000,
        cluster_p: float = CLUSTER_P,
        alpha: float = 0.05,
        exchangeability: str | None = None,
        mask_img: Any = None,
        shift: Sequence[float] = (),
        shift_group: str | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.model, self.robust, self.mixed_effects, self.alternative = model, robust, mixed_effects, alternative
        self.n_permutations, self.cluster_p, self.alpha = n_permutations, cluster_p, alpha
        self.exchangeability, self.mask_img, self.shift, self.shift_group = (
            exchangeability,
            mask_img,
            shift,
            shift_group,
        )
        self.n_jobs, self.random_state = n_jobs, random_state

    def fit(self, imputer: MultipleImputer, y: None = None) -> Self:
        """Check the model against a fitted imputer. The fits are made for each contrast."""
        if not isinstance(imputer, MultipleImputer) or y is not None:
            raise UsageError("fit takes the fitted MultipleImputer alone, which holds the covariates too.")
        if self.alternative not in ALTERNATIVES:
            raise UsageError(f"alternative must be one of {some(ALTERNATIVES)}.")
        check_is_fitted(imputer, "verdict_")
        if isinstance(imputer._study, Frame) and (self.mask_img is not None or self.mixed_effects):
            raise UsageError("mask_img and mixed_effects do not apply to a data frame. Leave them out.")
        self.imputer_, self._fitted = imputer, imputer.verdict_
        self._done: dict[tuple[str, ...], Testing] = {}
        self._options = Testing(
            imputer._formula(self.model),
            alpha=self.alpha,
            shift=list(self.shift),
            shift_group=self.shift_group,
            permutations=None if self.n_permutations == Testing().shuffles else self.n_permutations,
            cluster_p=self.cluster_p,
            exchangeability=self.exchangeability,
            random_seed=seed_of(self.random_state),
            mixed_effects=self.mixed_effects,
            robust=self.robust,
            alternative=self.alternative,
            correct_over=["series"] * (len(getattr(imputer._study, "sides", ())) > 1),
        )
        self._run(self._options, dry_run=True)
        return self

    def _run(self, options: Testing, dry_run: bool = False) -> None:
        imputer, more = self.imputer_, {"n_jobs": self.n_jobs, "dry_run": dry_run}
        if isinstance(imputer._study, Frame):
            run(table.analyse, imputer._input / "table.tsv", imputer._output, ColumnRoles(), options, **more)  # type: ignore[arg-type]
        else:
            inputs = Inputs(imputer._input, mask=imputer._files(self.mask_img, "tested"))
            run(group.run, inputs, imputer._output, options, **more)  # type: ignore[arg-type]

    def _analysed(self, contrasts: tuple[str, ...], corrected: bool) -> Testing:
        check_is_fitted(self, "imputer_")
        if self._fitted is not getattr(self.imputer_, "verdict_", None):
            raise UsageError("The imputer was fitted again since. Fit this model again too.")
        if contrasts not in self._done or (corrected and self._done[contrasts].shuffles != self._options.shuffles):
            # Models of one imputer share its folder, and must not replace each other's results.
            number = len(list(self.imputer_._output.glob("group/*"))) + 1
            name = self._done[contrasts].name if contrasts in self._done else str(number)
            options = replace(self._options, contrast=list(contrasts), name=name)
            options = (
                options if corrected else replace(options, permutations=0, exchangeability=None, cluster_p=CLUSTER_P)
            )
            self._run(options)
            self._done[contrasts] = options
        return self._done[contrasts]

    def _results(self, options: Testing) -> dict[str, dict[str, Any]]:
        """Each statistic's values, by hemisphere."""
        imputer, study, found = self.imputer_, self.imputer_._study, dict[str, dict[str, Any]]()
        record = finished_run(imputer._output, table=isinstance(study, Frame))
        samples = {"": None} if isinstance(study, Frame) else imputer._samples()
        for side, sample in samples.items():
            key = f"{options.name}/{sample.name if sample else 'table'}"
            stem = imputer._output / "group" / f"{key}_contrast-{record.group[key].contrasts[0]}"
            if sample is None or isinstance(study, Matrices):
                results = pd.read_csv(f"{stem}_results.tsv", sep="\t")
                results = results.assign(variance=results["se"] ** 2) if "se" in results else results
                found |= {name: {side: own.to_numpy(float)} for name, own in results.select_dtypes("number").items()}
            else:
                for path in stem.parent.glob(f"{stem.name}_stat-*_statmap.*"):
                    name = path.name.removeprefix(f"{stem.name}_stat-").partition("_statmap")[0]
                    found.setdefault(name, {})[side] = sample.space.read(path).values
        return found

    def compute_contrast(self, contrast: str = "intercept", output_type: str = "z_score") -> Any:
        """One pooled map, as an image, a surface image, a series or a matrix.

        Parameters
        ----------
        contrast : str
            A term, a column such as `"group[patient]"`, or a sum such as `"group[b] - group[c]"`.
        output_type : str
            `z_score`, `stat`, `p_value`, `effect_size` or `effect_variance`, as in nilearn; `fmi`, the fraction of
            missing information; the familywise `p_fwe`, `p_cluster` (for connectomes, the network-based statistic) or
            `p_tfce`; or `all`, for a dictionary of the uncorrected ones.
        """
        if not isinstance(contrast, str) or output_type not in (*_PLAIN, *_CORRECTED, "all"):
            raise UsageError(
                "contrast must be text, such as a term, and output_type all or one of "
                f"{some([*_PLAIN, *_CORRECTED], 9)}."
            )
        results, study, outputs = (
            self._results(self._analysed((contrast,), output_type in _CORRECTED)),
            self.imputer_._study,
            {},
        )
        for name, keys in (
            _PLAIN if output_type == "all" else {output_type: (_PLAIN | _CORRECTED)[output_type]}
        ).items():
            if values := next((results[key] for key in keys.split() if key in results), None):
                outputs[name] = (
                    study.result(values[""], name, self._options.model)
                    if isinstance(study, Frame)
                    else study.build(values)
                )
        if not outputs:
            raise UsageError(
                f"{contrast} has no {output_type}: F tests have no effect, tables no clusters, and corrections need "
                "n_permutations."
            )
        return outputs if output_type == "all" else outputs[output_type]

    def generate_report(self, contrasts: str | Sequence[str] = ()) -> Report:
        """The imputer's report, with these contrasts and their familywise tests; by default every term."""
        self._analysed((contrasts,) if isinstance(contrasts, str) else tuple(contrasts), corrected=True)
        return self.imputer_.generate_report()
