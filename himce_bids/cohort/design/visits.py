"""Rows that are visits, and which rows depend on each other."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...inference.dependence import Dependence
from ...runtime.arrays import Array
from ...runtime.errors import DataError, some
from ...runtime.events import Events
from ...runtime.text import fold
from .formula_syntax import split_bars
from .participants import Participants

SESSION, _SUBJECT = "session", ("subject", "participantid")
_FIRST = re.compile(r"pre|base(line)?|bl|before|screen(ing)?", re.IGNORECASE)
_TIME = re.compile(r"(?<![a-z])(age|time|(hour|day|week|month|year)s?)(?![a-z])", re.IGNORECASE)


def visit_label(subject: Any, session: Any) -> Any:
    """For text, or for columns of it."""
    return subject + "_ses-" + session


def session_order(label: str) -> tuple[Any, ...]:
    """Numbers count, and a baseline comes first."""
    return not _FIRST.match(label), [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", label)]


def groups_by_subject(formula: str | None) -> bool:
    return any(fold(name) in _SUBJECT for names in split_bars(formula or "1")[1] for name in names)


def with_visits(participants: Participants, visits: pd.DataFrame, events: Events) -> Participants:
    """Rows get the factor `session`, and what never changes within a subject also at the visits that lack it."""
    frame, by_subject = participants.frame.copy(), participants.frame.groupby(visits["subject"])
    constant = [name for name in frame if by_subject[name].nunique().max() <= 1]
    if carried := [name for name in constant if (frame[name].isna() & by_subject[name].transform("count")).any()]:
        events.note(f"{some(carried)} never changes within a subject, so it also holds at visits that lack it.")
    frame = frame.assign(**{name: by_subject[name].transform("first") for name in constant})
    if SESSION not in frame:
        frame[SESSION] = pd.Categorical(visits[SESSION], sorted(set(visits[SESSION]), key=session_order))
    sources = {SESSION: Path("the sessions' labels")} | participants.sources
    return replace(
        participants, frame=frame, visits=visits, sources=sources, unlisted={SESSION: []} | participants.unlisted
    )


def groupings(formula: str | None, participants: Participants) -> pd.DataFrame:
    """A column for each grouping of the formula, and for the subjects if they have visits; the independent unit first.

    It is NaN for the rows that lack one.
    """
    _, named, slopes = split_bars(formula or "1")

    def column(name: str) -> pd.Series:
        is_subject = not participants.find(name) and fold(name) in (*_SUBJECT, fold(participants.identifier))
        return participants.subjects if is_subject else participants.frame[participants.require(name, "--model")]

    list(map(column, slopes))
    named += [["subject"]] * bool(participants.subjects.duplicated().any() and not participants.find("subject"))
    codes = {
        ":".join(names): (own := pd.concat(map(column, names), axis=1, ignore_index=True))
        .groupby(list(own), observed=True)
        .ngroup()
        for names in named
    }
    found = pd.DataFrame(
        {name: codes[name] for name in sorted(codes, key=lambda name: codes[name].nunique())}, participants.frame.index
    )
    for outer, inner in pairwise(found):
        if len(crossing := found.index[found.groupby(inner)[outer].transform("nunique") > 1]):
            raise DataError(
                f"In --model, {inner} must be nested in {outer}, but {some(crossing, 4)} are in one {inner} and differ "
                f"in {outer}. Mend that, or make {outer} a fixed term, as in C({outer})."
            )
    return found.loc[:, ~found.nunique().duplicated()]


def _times(participants: Participants, column: str | None, events: Events) -> Array:
    """From the named column, one that is named like a time and rises between visits, or the sessions' labels."""
    assert participants.visits is not None
    frame, (subject, session) = participants.frame, (participants.visits[name] for name in ("subject", SESSION))
    labels = sorted(set(session), key=session_order)
    rank = session.map(dict(zip(labels, range(len(labels)), strict=True)))
    steps = frame.select_dtypes("number").loc[rank.sort_values(kind="stable").index].groupby(subject).diff()
    rising = [
        name
        for name in steps
        if _TIME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
        and (steps[name] > 0).sum() > 3 * (steps[name] < 0).sum()
    ]
    name = (
        participants.require(column, "--time")
        if column
        else max(rising, key=lambda own: (steps[own] > 0).sum(), default=None)
    )
    if name and name not in steps:
        raise DataError(
            f"{participants.sources[name]}: {name}, which --time names, is not numeric. Give a number, such as days "
            "or age."
        )
    events.note(
        f"The time between visits comes from {name or 'the labels of the sessions'}. Choose a column with --time."
    )
    if name is None:
        dates = pd.to_datetime(session, format="%Y%m%d", errors="coerce")
        numbers = pd.to_numeric(session.str.extract(r"^\D*(\d+)\D*$")[0]).fillna(0.0 * rank.where(rank == 0))
        if session.str.fullmatch(r"\d{8}").all() and dates.notna().all():
            return (dates - dates.min()).dt.days.to_numpy(float)
        return (numbers if numbers.notna().all() and numbers.nunique() == len(labels) else rank).to_numpy(float)
    # A visit without a time lies as far from the subject's others as that session usually does.
    usual = (frame[name] - frame[name].groupby(subject).transform("min")).groupby(rank).median()
    usual = rank.map(usual.interpolate(limit_direction="both"))
    return (
        frame[name].fillna(usual + (frame[name] - usual).groupby(subject).transform("mean").fillna(0)).to_numpy(float)
    )


def dependence_of(
    participants: Participants, formula: str | None, time: str | None, events: Events
) -> Dependence | None:
    """For imputing. A row that lacks a grouping stands alone there."""
    found = groupings(formula, participants)
    has_visits = participants.subjects.duplicated().any()
    if time and not has_visits:
        events.warn("--time was not used, as no subject has several visits that are imputed together.")
    alone = pd.Series(-1 - pd.factorize(participants.subjects)[0], found.index)
    groups = np.array([found[name].fillna(alone) for name in found], int)
    if not len(groups) or len(np.unique(groups[0])) == len(found):
        return None
    return Dependence(groups, _times(participants, time, events) if has_visits else None)
