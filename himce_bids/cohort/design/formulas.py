"""The matrix of a model formula."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.arrays import Array
from ...runtime.errors import DataError, HimceError, some
from ...runtime.events import Events
from .contrasts import Terms
from .expectations import expected_designs, stand_ins
from .formula_syntax import CONTEXT, Aliased, checked_tree, split_bars, with_aliases
from .kinds import absent_by_design
from .participants import Participants
from .visits import dependence_of


@dataclass(frozen=True)
class Model:
    """A formula's matrix, for the subjects that have all of its variables at a level that it names.

    If those who lack some are kept, `lacking` says who lacks which, and the matrix is the mean of the `designs` (m, n,
    k).
    """

    matrix: pd.DataFrame
    terms: Terms
    variables: list[str]
    dropped: list[str]
    lacking: pd.DataFrame
    designs: Array | None = None


@contextmanager
def _evaluating(formula: Aliased, events: Events) -> Iterator[None]:
    """Whatever formulaic raises becomes one clear error, and its warnings become ours."""
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except HimceError:
        raise
    except Exception as error:  # it passes on whatever the parts raise
        raise formula.error(str(error).splitlines()[0] if str(error) else type(error).__name__) from None
    for warning in caught:
        if not issubclass(warning.category, DeprecationWarning | FutureWarning):
            events.warn(f"In --model: {formula.restore(str(warning.message))}")


def formula_variables(formula: str | None) -> list[str]:
    fixed, groupings, slopes = split_bars(formula or "1")
    return [*with_aliases(fixed).columns, *chain(*groupings), *slopes]


def _categories(trees: dict[str, ast.expr]) -> dict[str, tuple[str, list[Any] | None]]:
    """For each factor of the form C(column, ...), the column and the levels that it lists."""
    found = {}
    for factor, tree in trees.items():
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
            listed = [ast.literal_eval(word.value) for word in tree.keywords if word.arg == "levels"]
            if isinstance(tree.args[0], ast.Name):
                found[factor] = tree.args[0].id, listed[0] if listed else None
    return found


def _at_listed_levels(values: pd.Series, name: str, listed: list[Any], events: Events) -> pd.Series:
    if absent := [level for level in listed if level not in set(values)]:
        raise DataError(
            f"--model lists the level {some(map(repr, absent))} of {name}, which no subject has. Its levels are "
            f"{some(map(repr, sorted(set(values))))}."
        )
    keep = values.isin(listed)
    if not keep.all():
        events.warn(
            f"--model does not list the level {some(sorted(set(values[~keep])))} of {name}, so "
            f"{some(values.index[~keep], 30)} are left out of the model."
        )
    return keep


def _check_column(values: pd.Series, name: str, as_factor: bool, participants: Participants, events: Events) -> None:
    if values.nunique() < 2:
        raise DataError(
            f"{participants.sources[name]}: {name} is {values.iloc[0]} for every subject of the model, so it has no "
            "effect to estimate. Remove it from --model."
        )
    if (
        values.dtype.kind != "f"
        and not as_factor
        and values.dtype != "category"
        and pd.to_numeric(values, errors="coerce").notna().any()
    ):
        events.warn(
            f"{name} holds both numbers and text, so --model takes it for a factor of {values.nunique()} levels. If it "
            "is a number, write n/a for the text."
        )
    if values.dtype.kind == "f" and not as_factor and participants.is_coded(name) and values.nunique() > 2:
        events.warn(
            f"The sidecar gives {name} levels, but --model takes it for a number. For a factor, write C({name})."
        )


def _imputable(
    data: pd.DataFrame, names: Mapping[str, str], participants: Participants, events: Events
) -> pd.DataFrame:
    """The rows whose gaps can be imputed, with stand-ins there."""
    by_design, levels = absent_by_design(data.isna(), participants.frame, participants.subjects)
    for alias, whose in levels.items():
        events.warn(f"Nobody with {whose} has {names[alias]}, so it is not imputed for them.")
    kept = data[~by_design.any(axis=1)]
    return kept.assign(**{alias: stand_ins(values) for alias, values in kept.items() if values.nunique() > 1}).dropna()


def model_matrix(text: str, participants: Participants, events: Events, imputations: int = 0, seed: int = 0) -> Model:
    """Evaluate the fixed terms on the right-hand side of a formula. With `imputations`, subjects may lack some."""
    import formulaic

    formula = with_aliases(split_bars(text)[0])
    with _evaluating(formula, events):
        parsed: Any = formulaic.Formula(formula.text)
        factors = {factor.expr: checked_tree(formula, factor) for term in parsed for factor in term.factors}
        categories = _categories({factor: tree for factor, tree in factors.items() if tree})
    used = {alias: name for alias, name in formula.aliases.items() if any(alias in factor for factor in factors)}
    columns = {alias: participants.require(name, "--model") for alias, name in used.items()}
    data = participants.frame[list(columns.values())].set_axis(list(columns), axis=1)
    kept = (
        _imputable(data, columns, participants, events) if imputations and data.isna().any(axis=None) else data.dropna()
    )
    if kept.empty and columns:
        raise DataError(f"No subject has all of {some(columns.values())}. Fill them in, or change --model.")
    for alias, name in columns.items():
        participants.use(name, events)
        is_factor = data[alias].dtype.kind != "f" or any(alias == other for other, _ in categories.values())
        if is_factor and (lost := set(data[alias].dropna()) - set(kept[alias])):
            events.warn(
                f"Nobody with {name} = {some(sorted(lost))} has every term of --model, so that level is left out."
            )
    for alias, listed in categories.values():
        if kept[alias].dtype.kind == "f" and (kept[alias] % 1 == 0).all():
            kept = kept.astype({alias: int})  # so that C(site) has the levels 1 and 2, not 1.0 and 2.0
        if listed is not None:
            kept = kept[_at_listed_levels(kept[alias], columns[alias], listed, events)]
    for alias, name in columns.items():
        _check_column(kept[alias], name, any(alias == other for other, _ in categories.values()), participants, events)
    kept = kept.assign(
        **{alias: kept[alias].cat.remove_unused_categories() for alias in kept.select_dtypes("category")}
    )
    with _evaluating(formula, events):
        matrix = parsed.get_model_matrix(kept, context=CONTEXT, na_action="ignore")
        values = np.asarray(matrix, dtype=float)
    frame = pd.DataFrame(values, kept.index, list(map(formula.restore, matrix.columns)))
    if frame.empty or not np.isfinite(frame).all(axis=None):
        undefined = frame.index[~np.isfinite(frame).all(axis=1)]
        cause = f"values that are not finite for {some(undefined)}" if len(undefined) else "no columns"
        raise DataError(f"--model {text!r} gives {cause}. Change it.")
    indices = {formula.restore(str(term)): list(at) for term, at in matrix.model_spec.term_indices.items()}
    if empty := [term for term, at in indices.items() if not at]:
        raise DataError(f"In --model, {some(empty)} has one level, or follows from the other terms. Remove it.")
    short = {formula.restore(factor): formula.restore(alias) for factor, (alias, _) in categories.items()}
    dropped = sorted(set(data.index) - set(kept.index))
    references = dict[str, str]()
    for term, at in indices.items():
        alias = next((own for own in columns if formula.restore(own) == short.get(term, term)), "")
        coded = [re.fullmatch(rf"{re.escape(term)}\[T\.(.*)\]", frame.columns[j]) for j in at]
        if alias and all(coded):
            levels = set(map(str, kept[alias])) - {found[1] for found in coded if found}
            references |= {f"{short.get(term, term)}[{level}]": term for level in levels if len(levels) == 1}
    lacking, designs = data.loc[kept.index].isna(), None

    def evaluate(drawn: pd.DataFrame) -> Array:
        with _evaluating(formula, Events(quiet=True)):
            drawn = drawn.astype({alias: kind for alias, kind in kept.dtypes.items() if kind.kind != "f"})
            found = np.asarray(matrix.model_spec.get_model_matrix(drawn, context=CONTEXT), float)
        if not np.isfinite(found).all():
            raise DataError(f"--model {text!r} is not finite for some imputed covariates. Change it.")
        return found

    if incomplete := list(lacking.columns[lacking.any()]):
        known = [
            j
            for term, at in matrix.model_spec.term_indices.items()
            if not any(alias in str(term) for alias in incomplete)
            for j in at
        ]
        dependence = dependence_of(participants, text, None, Events(quiet=True))
        groups = [] if dependence is None else list(dependence.groups[:, data.index.get_indexer(kept.index)])
        given, coded_factors = kept.mask(lacking), [alias for alias, _ in categories.values()]
        designs = expected_designs(given, coded_factors, values[:, known], evaluate, groups, imputations, seed)
        frame[:] = designs.mean(0)
    terms, lacking = Terms(list(frame), indices, short, references), lacking[incomplete].rename(columns=columns)
    return Model(frame, terms, sorted(set(columns.values())), dropped, lacking, designs)
