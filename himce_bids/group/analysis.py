"""One group analysis: its design, checked before any map is read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..cohort.completed import Completed, rerun
from ..cohort.design.contrasts import Contrast, check_rank, parse_contrasts
from ..cohort.design.formula_syntax import split_bars
from ..cohort.design.formulas import model_matrix
from ..cohort.design.participants import Participants
from ..cohort.design.visits import groupings
from ..inference.dependence import Dependence
from ..inference.designs import outside_span
from ..inference.models.sandwich import check_units
from ..inference.permutation import tail_of
from ..inference.shuffles import Shuffles
from ..runtime.arrays import Array
from ..runtime.errors import DataError, UsageError, some
from ..runtime.events import Events
from ..runtime.options import CLUSTER_P, Testing


@dataclass
class GroupAnalysis:
    """`shifted` marks the subjects whose imputed values the sensitivity analysis moves.

    Sandwich errors have `groups`: each row's independent unit, and the groups within it. Rows may be `visits`.
    If some rows are `lacking` variables, each imputation has one of the `designs`, and the matrix is their mean.
    """

    sample: Completed
    options: Testing
    matrix: pd.DataFrame
    contrasts: list[Contrast]
    shuffles: list[Shuffles | None]
    shifted: Array
    variables: pd.DataFrame
    groups: pd.DataFrame | None
    visits: pd.DataFrame | None
    concerns: list[str]
    events: Events
    lacking: pd.DataFrame
    designs: Array | None
    terms: list[str]  # in words

    @property
    def key(self) -> str:
        """The start of its files' names, below group/."""
        return f"{self.options.name}/{self.sample.name}" if self.options.name else self.sample.name

    @property
    def folder(self) -> str:
        return f"group/{self.options.name}" if self.options.name else "group"

    @property
    def tails(self) -> list[int]:
        return [tail_of(contrast.matrix, self.options.alternative) for contrast in self.contrasts]

    @property
    def subject_count(self) -> int:
        return len(self.matrix) if self.visits is None else self.visits["subject"].nunique()

    def describe(self) -> str:
        return (
            f"{self.sample.name}: {self.subject_count} "
            f"subjects{f' at {len(self.matrix)} visits' * (self.visits is not None)}; columns "
            f"{', '.join(self.matrix)}; "
            f"contrasts {', '.join(contrast.name for contrast in self.contrasts)}"
        )


def _congeniality(sample: Completed, matrix: pd.DataFrame, formula: str) -> list[str]:
    """An imputation model that lacks a term fills the gaps as if its effect were zero."""
    design = np.array([sample.design[subject] for subject in matrix.index])
    if not len(matrix) or not len(lacking := matrix.columns[outside_span(design, matrix.to_numpy())]):
        return []
    return [
        f"{some(lacking)} was not in the imputation model, which biases its test towards zero at imputed locations. "
        f"To mend this, run: {rerun(sample.command, '--model', formula)}"
    ]


def _shifted(option: str | None, participants: Participants, subjects: pd.Index) -> Array:
    if option is None:
        return np.ones(len(subjects), bool)
    name, _, level = option.partition("=")
    column = participants.find(name)
    if column is None:
        raise DataError(f"--shift-group names {name!r}; the subjects' tables have: {some(participants.frame, 30)}.")
    values = (
        participants.frame[column]
        .astype(object)
        .reindex(subjects)
        .map(lambda value: f"{value:g}" if isinstance(value, float) else value)
    )
    chosen = (values == level if level in set(values) else values.str.casefold() == level.casefold()).to_numpy(bool)
    if not chosen.any():
        raise DataError(f"--shift-group: no subject has {column} = {level}; the levels are {some(values.unique())}.")
    return chosen


def _blocks(name: str | None, participants: Participants, subjects: pd.Index) -> Array | None:
    if name is None:
        return None
    column = participants.require(name, "--exchangeability")
    levels = participants.frame[column].reindex(subjects)
    if levels.isna().any():
        raise DataError(
            f"{participants.sources[column]}: {column}, which --exchangeability names, is missing for "
            f"{some(subjects[levels.isna()])}. Fill it in, or use --exclude-participant."
        )
    return pd.factorize(levels)[0]


def _shuffles(
    matrix: pd.DataFrame, contrast: Contrast, blocks: Array | None, units: int, options: Testing, events: Events
) -> Shuffles | None:
    """Raises only if the user asked for a test that cannot be made."""
    if not options.shuffles:
        return None
    try:
        wanted = options.shuffles, options.random_seed
        # Tests of one family are shuffled alike, which enumerating each one's own shuffles would spoil.
        rules: dict[str, Any] = {
            "one_sided": options.alternative != "two-sided",
            "enumerate_all": not options.correct_over,
        }
        shuffles = (
            Shuffles.of_units(units, *wanted, **rules)
            if units
            else Shuffles(matrix.to_numpy(), contrast.matrix, *wanted, blocks, options.mixed_effects, **rules)
        )
        if blocks is not None and shuffles.flips:
            events.warn(
                f"The test of {contrast.name} flips each subject's sign, so --exchangeability has no part in it. Sign "
                "flips allow sites to differ in variance, and a term such as (1 | family) allows subjects to be "
                "related."
            )
        return shuffles
    except DataError as error:
        if options.permutations or options.exchangeability:
            raise DataError(
                f"The contrast {contrast.name} cannot be permuted: {error}. Choose other contrasts with --contrast, "
                "or drop --exchangeability."
            ) from None
        events.warn(f"The contrast {contrast.name} has no familywise p maps: {error}.")
        return None


def _groups(participants: Participants, rows: pd.Index, options: Testing, events: Events) -> pd.DataFrame | None:
    """For sandwich errors, the rows' groupings, sorted by their independent unit."""
    found = groupings(options.model, participants).loc[rows]
    if not (options.robust or found.shape[1]):
        return None
    if options.mixed_effects:
        raise UsageError(
            "--mixed-effects needs independent subjects, and has variances of its own. Drop it to use --robust or "
            "a term "
            "with a bar, or keep it for one session or a --session-difference."
        )
    if not found.shape[1]:
        return pd.DataFrame({"subject": range(len(rows))}, rows)
    if not split_bars(options.model or "1")[1]:
        events.warn("Subjects have several visits, so (1 | subject) was added to the model.")
    if len(lacking := rows[found.isna().any(axis=1)]):
        events.warn(
            f"Left out, as they have no {found.columns[0]}: {some(lacking, 30)}. Give each a label of its own to "
            "keep them."
        )
    return found.dropna().sort_values(found.columns[0], kind="stable")


def plan_analysis(sample: Completed, participants: Participants, options: Testing, events: Events) -> GroupAnalysis:
    """The analysis of those `participants` who have every term of the model."""
    formula, keeps = options.model or "1", sample.imputes_covariates and not options.mixed_effects
    model = model_matrix(formula, participants, events, sample.m * keeps, options.random_seed)
    if model.dropped:
        remedy = (
            " --mixed-effects cannot keep them, as imputed covariates need sandwich errors." * options.mixed_effects
            or f" To keep them, run: {rerun(sample.command, '--model', formula, '--impute-covariates')}" * (not keeps)
        )
        is_missing = participants.frame.loc[model.dropped, model.variables].isna().any(axis=None)
        events.warn(
            "Left out, as a term of the model is missing for them: "
            f"{', '.join(model.dropped)}.{remedy if is_missing else ''}"
        )
    options = replace(options, robust=options.robust or model.designs is not None)
    groups = _groups(participants, model.matrix.index, options, events)
    matrix = model.matrix if groups is None else model.matrix.loc[groups.index]
    lacking = model.lacking.loc[matrix.index]
    designs = None if model.designs is None else model.designs[:, model.matrix.index.get_indexer(matrix.index)]
    check_rank(matrix)
    contrasts, concerns, units = parse_contrasts(options.contrast, model.terms), [], 0
    if options.session_difference:
        later, earlier = options.session_difference
        contrasts = [
            replace(
                own,
                direction=own.direction.replace("mean > 0", f"{later} > {earlier}")
                if own.direction.startswith("mean > 0")
                else f"{own.direction}, in {later} minus {earlier}",
            )
            for own in contrasts
        ]
    if groups is not None:
        units, named = groups.iloc[:, 0].nunique(), {contrast.name: contrast.matrix for contrast in contrasts}
        concerns = check_units(matrix.to_numpy(), named, Dependence(groups.to_numpy(int).T), groups.columns[0])
    if options.alternative != "two-sided" and (joint := [own.name for own in contrasts if len(own.matrix) > 1]):
        events.warn(f"--alternative does not apply to the F test of {some(joint)}.")
    blocks = _blocks(options.exchangeability, participants, matrix.index)
    shuffles = [_shuffles(matrix, contrast, blocks, units, options, events) for contrast in contrasts]
    if not len(sample.locations):
        raise DataError(f"{sample.name} has no location that is complete or imputed. See the report.")
    if options.cluster_p != CLUSTER_P and (sample.adjacency is None or not any(shuffles)):
        events.warn("--cluster-p was not used: clusters need permutations, and locations that have neighbours.")
    shifted = _shifted(options.shift_group, participants, matrix.index)
    variables = participants.frame.loc[matrix.index, model.variables]
    concerns += _congeniality(sample, matrix[~lacking.any(axis=1)], formula)
    if (
        groups is not None
        and units < len(matrix)
        and sample.recovered.any()
        and units < sample.independent(matrix.index)
    ):
        concerns.append(
            f"The imputation took rows of one {groups.columns[0]} for independent, which weakens tests at imputed "
            f"locations. To mend this, run: {rerun(sample.command, '--model', formula)}"
        )
    visits = None if participants.visits is None else participants.visits.loc[matrix.index]
    terms = [
        f"the {model.terms.short(own).replace(':', ' by ')} interaction" if ":" in own else model.terms.short(own)
        for own in model.terms.indices
        if own != "1"
    ]
    return GroupAnalysis(
        sample,
        options,
        matrix,
        contrasts,
        shuffles,
        shifted,
        variables,
        groups,
        visits,
        concerns,
        events,
        lacking,
        designs,
        terms,
    )
