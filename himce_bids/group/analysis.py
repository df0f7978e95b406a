"""One group analysis: its design, checked before any map is read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..cohort.completed import Completed, rerun
from ..cohort.design.contrasts import Contrast, check_rank, parse_contrasts
from ..cohort.design.formulas import model_matrix
from ..cohort.design.participants import Participants
from ..inference.designs import outside_span
from ..inference.shuffles import Shuffles
from ..runtime.arrays import Array
from ..runtime.errors import DataError, some
from ..runtime.events import Events
from ..runtime.options import CLUSTER_P, Testing


@dataclass
class GroupAnalysis:
    """`shifted` marks the subjects whose imputed values the sensitivity analysis moves."""

    sample: Completed
    options: Testing
    matrix: pd.DataFrame
    contrasts: list[Contrast]
    shuffles: list[Shuffles | None]
    shifted: Array
    variables: pd.DataFrame
    concerns: list[str]
    events: Events

    @property
    def key(self) -> str:
        """The start of its files' names, below group/."""
        return f"{self.options.name}/{self.sample.name}" if self.options.name else self.sample.name

    @property
    def folder(self) -> str:
        return f"group/{self.options.name}" if self.options.name else "group"

    def describe(self) -> str:
        return (
            f"{self.sample.name}: {len(self.matrix)} subjects; columns {', '.join(self.matrix)}; "
            f"contrasts {', '.join(contrast.name for contrast in self.contrasts)}"
        )


def _congeniality(sample: Completed, matrix: pd.DataFrame, formula: str) -> list[str]:
    """An imputation model that lacks a term fills the gaps as if its effect were zero."""
    design = np.array([sample.design[subject] for subject in matrix.index])
    if not len(lacking := matrix.columns[outside_span(design, matrix.to_numpy())]):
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
    matrix: pd.DataFrame, contrast: Contrast, blocks: Array | None, options: Testing, events: Events
) -> Shuffles | None:
    """Raises only if the user asked for a test that cannot be made."""
    if not options.shuffles:
        return None
    try:
        shuffles = Shuffles(
            matrix.to_numpy(), contrast.matrix, options.shuffles, options.random_seed, blocks, options.mixed_effects
        )
        if blocks is not None and shuffles.flips:
            events.warn(
                f"The test of {contrast.name} flips each subject's sign, so --exchangeability has no part in it. Sign "
                "flips allow sites to differ in variance, but not subjects to be related."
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


def plan_analysis(sample: Completed, participants: Participants, options: Testing, events: Events) -> GroupAnalysis:
    """The analysis of those `participants` who have every term of the model."""
    model = model_matrix(options.model or "1", participants, events)
    if model.dropped:
        events.warn(f"Left out, as a term of the model is missing for them: {', '.join(model.dropped)}.")
    matrix = model.matrix
    check_rank(matrix)
    contrasts = parse_contrasts(options.contrast, model.terms)
    blocks = _blocks(options.exchangeability, participants, matrix.index)
    shuffles = [_shuffles(matrix, contrast, blocks, options, events) for contrast in contrasts]
    if not len(sample.locations):
        raise DataError(f"{sample.name} has no location that is complete or imputed. See the report.")
    if options.cluster_p != CLUSTER_P and (sample.adjacency is None or not any(shuffles)):
        events.warn("--cluster-p was not used: clusters need permutations, and locations that have neighbours.")
    shifted = _shifted(options.shift_group, participants, matrix.index)
    variables = participants.frame.loc[matrix.index, model.variables]
    concerns = _congeniality(sample, matrix, options.model or "1")
    return GroupAnalysis(sample, options, matrix, contrasts, shuffles, shifted, variables, concerns, events)
